"""Reading genotypes."""
