"""Simulated populations, with known true values."""
