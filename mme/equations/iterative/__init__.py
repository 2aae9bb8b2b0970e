"""The iterative solver: conjugate gradients on an operator that works by record, and its preconditioners."""
