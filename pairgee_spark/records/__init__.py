"""The typed values that the stages hand each other, and the stored result."""
