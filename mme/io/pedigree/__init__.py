"""Reading pedigrees."""
