"""What follows from the solved equations: standard errors, reliabilities, contrasts and tests."""
