"""The direct solver: the coefficient matrix assembled, ordered by level, and factored."""
