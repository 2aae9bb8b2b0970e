"""The table of estimators."""

from mme.options import METHODS
from mme.variance.estimators import ESTIMATORS


def test_every_choice_of_method_has_a_record():
    assert sorted(ESTIMATORS) == sorted(METHODS)
