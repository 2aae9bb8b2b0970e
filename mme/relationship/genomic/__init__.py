"""Genomic relationships: quality control, G, and single step."""
