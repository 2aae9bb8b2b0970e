"""BLUPF90's parameter files, run on the general model."""
