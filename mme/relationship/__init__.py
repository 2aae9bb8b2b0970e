"""Relationships among the levels of a random term."""
