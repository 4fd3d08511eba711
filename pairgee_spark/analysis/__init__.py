"""The pipeline, refits, and the result that they give."""
