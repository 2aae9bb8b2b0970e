"""`Model`, `fit` and `blup`: the stages joined up."""

from mme.api.model import Model, blup, blup_many, compare, fit

__all__ = ["Model", "blup", "blup_many", "compare", "fit"]
