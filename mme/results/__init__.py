"""The result of a fit: the object, its summary and its files."""
