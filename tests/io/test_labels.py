"""Labels match by their spelling, whether they are held as integers or as text."""

import polars as pl
import pytest

from mme.io.labels import lookup


@pytest.mark.parametrize(
    ("labels", "levels", "places"),
    [
        ([7, None, -2, 0, 9], ["0", "7", "-2", "7"], [1, -1, 2, 0, -1]),
        (["7", None, "9"], [9, 7], [1, -1, 0]),
        ([7, 0, 8], ["007", "-0", "+8", "8"], [-1, -1, 3]),
        ([7, 8], [None, "8"], [-1, 1]),
        ([7, 8], [*["1"] * 150, "07", "8"], [-1, 151]),
    ],
)
def test_integers_match_only_their_plain_text(labels, levels, places):
    assert lookup(pl.Series(labels), pl.Series(levels)).tolist() == places
