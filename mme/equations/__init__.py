"""Henderson's mixed model equations: their rank, their assembly and their solvers."""
