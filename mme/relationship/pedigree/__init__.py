"""Pedigrees, and the relationships and inbreeding that follow from them."""
