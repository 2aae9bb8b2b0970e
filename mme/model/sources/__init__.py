"""What a model is made from: formulas, a user's matrices, or BLUPF90's numbered effects."""
