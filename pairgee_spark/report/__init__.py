"""A stored run in words and pictures: the summary, the plots and the page."""
