"""The HTML report of a fit: the numbers behind it, its plots, and the page."""
