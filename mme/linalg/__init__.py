"""Sparse symmetric linear algebra. Nothing here knows of animals or formulas."""
