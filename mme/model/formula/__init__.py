"""The grammars of formulas and of linear expressions."""
