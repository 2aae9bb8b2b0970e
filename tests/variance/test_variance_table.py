"""Tables of variances as a user may write them."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import mme
from mme.variance.given_variances import given_values

RECORDS = {"g": [1, 1, 2, 2], "y": [1.0, 2, 4, 3], "z": [2.0, 1, 5, 7]}


def read(formula, rows, **options):
    table = pl.DataFrame(rows, ["term", "trait1", "trait2", "estimate"], orient="row")
    return given_values(mme.Model(formula, RECORDS, **options, quiet=True)._layout.design.parameters, table)


def test_a_covariance_may_name_its_traits_in_either_order_and_other_traits_are_passed_over():
    rows = [("g", "z", "y", 0.5), ("g", "z", "z", 2.0), ("g", "y", "other", 9.0)]
    assert_array_equal(read("y + z ~ (1|g)", rows), [np.nan, 0.5, 2, np.nan, np.nan, np.nan])


def test_a_single_variance_serves_another_trait_with_a_note():
    with pytest.warns(mme.MMEWarning, match="holds variances of z, which are used for y"):
        assert_array_equal(read("y ~ (1|g)", [("g", "z", "z", 2.0)]), [2, np.nan])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([("g", "y", "z", 0.5), ("g", "z", "y", 0.5)], {}, "row 2: this element of g is given twice"),
        ([("g", "y", "z", 0.5)], {"diagonal": "g"}, "row 1: .* the model holds at 0"),
        ([("g", "y", "y", 1.0), ("g", "z", "z", None)], {}, "row 2: the term or its estimate is missing"),
    ],
)
def test_a_faulty_row_is_named(rows, options, message):
    with pytest.raises(mme.InputError, match=message):
        read("y + z ~ (1|g)", rows, **options)
