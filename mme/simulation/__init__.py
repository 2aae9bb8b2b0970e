"""A simulated dairy population, with known true values."""
