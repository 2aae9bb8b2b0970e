"""`Model`, `fit` and `blup`: the stages joined up."""

from mme.api.functions import blup, blup_many, compare, fit
from mme.api.model import Model

__all__ = ["Model", "blup", "blup_many", "compare", "fit"]
