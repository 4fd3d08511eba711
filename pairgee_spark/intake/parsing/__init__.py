"""From cells to numbers, times, labels and conditions."""
