"""Structures that cannot be built or estimated are refused by name."""

import numpy as np
import polars as pl
import pytest

import mme
from tests.model.structures import trial
from tests.model.structures.trial import FIELD

RECORDS = trial.records().sort("site", "row", "col")
SPATIAL = {"residual": FIELD, "residual_by": "site"}


def with_value(name, row, value):
    values = RECORDS[name].to_list()
    values[row] = value
    return RECORDS.with_columns(pl.Series(name, values, strict=False))


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        (
            pl.concat([RECORDS, RECORDS[2]]),
            SPATIAL,
            r"two records are in one plot .* row 3 both have site A, row 1, col",
        ),
        (RECORDS, {"residual": FIELD, "nugget": True}, "two records are in one plot.*--residual-by"),
        (with_value("row", 4, 1.5), SPATIAL, r"row 5: row is '1.5', so the coordinates of .* are not a grid"),
        (with_value("col", 6, "left"), SPATIAL, r"row 7: col is 'left'"),
        (RECORDS.with_columns(row=pl.row_index(), col=pl.row_index()), {"residual": FIELD}, "row, col are not a grid"),
        (RECORDS, {"residual": "ar1(year):row:col:site"}, "No field .* has two values of year"),
        (RECORDS, {"residual": "row:col"}, r"is written ar1\(row\):ar1\(col\)"),
        (RECORDS, {"residual": "ar1(range):ar1(col)"}, "range"),
        (RECORDS, {"nugget": True}, "--nugget goes with a correlated residual"),
        (RECORDS, {"structure": "line=toep"}, "cannot be read"),
        (RECORDS, {"structure": "lines=cs"}, "no term 'lines' to give a structure"),
        (RECORDS, {"structure": "line=cs"}, "line has only one trait"),
        (RECORDS, {"structure": "residual=rr(1)"}, "must have full rank"),
        (RECORDS, {"structure": "line=cs", "diagonal": "line"}, "both --diagonal and --structure"),
    ],
)
def test_options(records, options, message):
    with pytest.raises(mme.MMEError, match=message):
        mme.Model("y ~ site + (1|line)", records, **options)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("fa(site|line, 3)", "cannot have 3 factors: over 5 levels of site.* at most 2 factors"),
        ("rr(site|line, 6)", "at most 5 factors"),
        ("fa(site|line, 0)", "whole number, 1 or more"),
        ("cs(1 + w|line)", "takes one factor left of the bar"),
        ("ar1(row):ar1(col)", r"A spatial term is \(1\|ar1\(row\):ar1\(col\)\)"),
        ("ar1(w|line)", "not a grid"),
        ("site:diag(site|line)", "can only be added"),
        ("diag(w|line)", "the limit is 100"),
    ],
)
def test_terms(term, message):
    with pytest.raises(mme.MMEError, match=message):
        mme.Model(f"y ~ site + {term}", RECORDS)


@pytest.mark.parametrize("method", ["minque1", "iminque", "anova"])
def test_quadratic_estimators_say_what_applies(method):
    with pytest.raises(mme.ModelError, match=r"not linear in their parameters\. These methods do: reml.* ml\."):
        mme.fit("y ~ site + (1|line)", RECORDS, method=method, **SPATIAL)


def test_specific_variances_need_replicates_or_relatives():
    with pytest.raises(mme.ModelError, match=r"cannot separate .*specific\[A\].*residual.* use rr"):
        mme.fit("y ~ site + fa(site|line, 1)", RECORDS.unique(["site", "line"], maintain_order=True))


def test_environments_must_share_genotypes():
    with pytest.raises(mme.ModelError, match=r"correlation\. Check .* same names as in other environments"):
        mme.fit("y ~ site + cs(site|line)", RECORDS.with_columns(line=pl.format("{}{}", "site", "line")))


def test_given_parameters():
    spatial = mme.Model("y ~ site + cs(site|line)", RECORDS, residual=f"{FIELD}:site")
    given = {"cs(site|line)": np.eye(5) + 1, "residual": 1, "ar1(row)": 0.5, "ar1(col)": -0.2}
    fit = spatial.blup(given)
    assert list(fit.variances.values()) == pytest.approx([2] * 5 + [0.5, 1, 0.5, -0.2])
    by_name = pl.DataFrame({"term": list(fit.variances), "estimate": list(fit.variances.values())})
    assert spatial.blup(by_name).variances == fit.variances
    for change, message in [
        ({"ar1(row)": 1.2}, r"ar1\(row\) is 1.2. A correlation must be inside"),
        ({"cs(site|line):correlation": -0.5}, "possible for all the levels at once"),
        ({"cs(site|line)[A]": -1}, "A variance must be zero or more"),
        ({"cs(site|line)": trial.ar1(0.5, range(5))}, "does not have the structure cs"),
    ]:
        with pytest.raises(mme.InputError, match=message):
            spatial.blup(given | change)
    with pytest.raises(mme.InputError, match=r"needs a value for ar1\(col\)"):
        spatial.blup(fit.varcorr()[:-1])
    with pytest.raises(mme.InputError, match="a structure that residual lacks"):
        mme.blup("y ~ site + cs(site|line)", RECORDS, fit)
    with pytest.raises(mme.InputError, match=r"has no parameter for y, site\[A\]"):
        mme.blup("y ~ site + cs(site|line)", RECORDS.filter(pl.col("site") != "A"), fit, residual=f"{FIELD}:site")


def test_a_section_of_one_column_has_no_correlation_between_columns():
    records = RECORDS.filter((pl.col("site") != "A") | (pl.col("col") == 11))
    for nugget in (False, True):
        names = mme.Model("y ~ site", records, nugget=nugget, **SPATIAL).parameters
        assert names[:4] == ["residual[A]", "A:ar1(row)", "residual[B]", "B:ar1(row)"]


def test_two_correlations_along_one_column_have_their_own_names():
    names = mme.Model("y ~ site + (1|ar1(row))", RECORDS, residual=f"{FIELD}:site").parameters
    assert names == ["ar1(row)", "ar1(row):correlation", "residual", "residual:ar1(row)", "residual:ar1(col)"]
    names = mme.Model("y ~ site + (1|ar1(row):site)", RECORDS, residual=f"{FIELD}:site").parameters
    assert names == ["ar1(row):site", "ar1(row):site:ar1(row)", "residual", "ar1(row)", "ar1(col)"]
