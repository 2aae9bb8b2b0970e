"""The weights of an index and the points of a curve, where they are given as numbers."""

import numpy as np
import pytest

import mme


@pytest.fixture(scope="module")
def fit(herd):
    variances = {"ped(id)": [[30, 0], [0, 0.01]], "residual": 55}
    return mme.blup("y1 ~ age + (age|ped(id))", herd.records, variances, pedigree=herd.pedigree, quiet=True)


@pytest.mark.parametrize("weights", [[1], [1, np.nan], [1, None], [1, np.inf], [1, "a"], [[1, 2], 3]])
def test_an_index_needs_a_number_for_each_effect(fit, weights):
    with pytest.raises(mme.InputError, match="needs a weight for each"):
        fit.index(weights)


@pytest.mark.parametrize("ages", [[], [2, np.nan], [np.inf]])
def test_a_curve_needs_finite_points(fit, ages):
    with pytest.raises(mme.InputError, match="empty, or one is missing or infinite"):
        fit.curve({"age": ages})
