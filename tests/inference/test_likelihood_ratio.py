"""A likelihood ratio is refused unless one model is a special case of the other."""

import polars as pl
import pytest

import mme
from tests.helpers import deficient_design


@pytest.mark.parametrize("reverse", [False, True])
def test_other_relationships_are_no_special_case(reverse):
    genotyped = mme.simulate(400, seed=1, markers=600, genotyped=200)
    records, pedigree = genotyped.records, genotyped.pedigree
    small = mme.fit("y1 ~ 1 + (1|ped(id))", records.reverse() if reverse else records, pedigree=pedigree, quiet=True)

    def against(term, **options):
        large = mme.fit(f"y1 ~ 1 + (1|{term}) + (1|hys)", records, **options, quiet=True)
        return mme.likelihood_ratio(small, large)

    assert against("ped(id)", pedigree=pedigree.reverse()).df == 1
    with pytest.raises(mme.ModelError, match="special case"):
        against("single_step(id)", pedigree=pedigree, genotypes=genotyped.genotypes)
    with pytest.raises(mme.ModelError, match="special case"):
        against("ped(id)", pedigree=pedigree.with_columns(dam=0))


def test_nesting_goes_by_the_model_and_not_by_names():
    records = deficient_design(0)[0].with_columns(copy=pl.col("g") + 10)

    def fit(formula, table=records, **options):
        return mme.fit(formula, table, method="ml", quiet=True, **options)

    assert mme.likelihood_ratio(fit("y ~ (1|g)"), fit("y ~ (1|copy) + (1|a)")).df == 1
    for small, large in (
        (fit("y ~ (1|g)", records.with_columns(g="c")), fit("y ~ (1|g) + (1|a)")),
        (fit("y ~ x", records.with_columns(x="c")), fit("y ~ x + (1|g)")),
        (fit("y ~ (1|g)", restrict="g = 0.1"), fit("y ~ (1|g) + (1|a)", restrict="g = 2")),
    ):
        with pytest.raises(mme.ModelError, match="special case"):
            mme.likelihood_ratio(small, large)
