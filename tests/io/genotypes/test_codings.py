"""Tables coded -1/0/1 or with markers in rows; polyploids; and PLINK's files as other programs leave them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mme
from mme.io.genotypes.files import read_genotypes
from tests.helpers import FAULTS, column, theta
from tests.io.genotypes import writers
from tests.io.genotypes.helpers import GBLUP, values

CODINGS = FAULTS / "genotype-codings"


@pytest.mark.parametrize(
    ("name", "said"), [("geno.csv", "values from -1 to 1"), ("geno_by_marker.csv", "a row for each marker")]
)
def test_centred_and_transposed_tables(name, said):
    with pytest.warns(mme.MMEWarning, match=said):
        fit = mme.fit(GBLUP, CODINGS / "rec.csv", genotypes=CODINGS / name)
    assert_allclose(theta(fit), [4.7221, 1.2092], atol=2e-4)


def test_transposed_by_pandas_and_by_r_with_numbers_for_ids(tmp_path):
    calls = writers.Panel.random(0, missing=0).calls
    ids, names = np.arange(101, 131), [f"m{j}" for j in range(45)]
    frame = pd.DataFrame(calls.T, names, ids)
    frame.to_csv(tmp_path / "pandas.csv")
    frame.add_prefix("X").to_csv(tmp_path / "r.txt", sep=" ", index_label=False)
    for source in (frame, frame.rename_axis("SNP"), tmp_path / "pandas.csv", tmp_path / "r.txt"):
        genotypes = read_genotypes(source, animals=[pl.Series(ids)])
        assert_array_equal(genotypes.ids, ids)
        assert_array_equal(values(genotypes), calls)


def test_minus_one_as_a_rare_homozygote_and_as_no_call():
    rng = np.random.default_rng(0)
    ids, calls = np.arange(1, 101), rng.binomial(2, 0.85, (100, 50))
    assert_array_equal(values(read_genotypes((ids, calls - 1))), calls)
    presence = np.where(rng.random(calls.shape) < 0.03, -1, rng.integers(2, size=calls.shape))
    with pytest.raises(mme.InputError, match="if -1 stands for no call, write NA"):
        read_genotypes((ids, presence))
    with pytest.raises(mme.InputError, match="If the calls are coded -1, 0 and 1"):
        read_genotypes(CODINGS / "geno.csv", "genotypes=-1")


@pytest.mark.parametrize("code", [3, 4, 5, 6, 9])
def test_a_code_for_no_call_is_not_taken_for_a_ploidy(code):
    calls = np.nan_to_num(writers.Panel.random(0, missing=0.1).calls, nan=code)
    with pytest.raises(mme.InputError, match=f"--missing genotypes={code}. For polyploids, give their --ploidy"):
        read_genotypes((np.arange(30), calls))


def polyploid_g(copies, ploidy):
    """Return M and k of VanRaden's G = MM'/k for autopolyploids (Ashraf et al. 2016)."""
    p = np.nanmean(copies, axis=0) / ploidy
    centred = np.nan_to_num(copies - ploidy * p)
    return centred, ploidy * p @ (1 - p)


def test_the_tetraploid_table():
    copies = pl.read_csv(CODINGS / "geno_4x.csv")
    records = pl.read_csv(CODINGS / "rec.csv").join(copies, "id")
    centred, k = polyploid_g(records[:, 3:].to_numpy(), 4)
    with pytest.warns(mme.MMEWarning, match="polyploids with 4 copies"):
        fit = mme.fit(GBLUP, CODINGS / "rec.csv", genotypes=CODINGS / "geno_4x.csv")
    expected = mme.dense.reml(records["y"].to_numpy(), np.ones((80, 1)), [centred @ centred.T / k, np.eye(80)])
    assert_allclose(theta(fit), expected.theta, rtol=1e-4)


@pytest.mark.parametrize(("ploidy", "form"), [(3, "array"), (4, "GT"), (4, "DS"), (6, "array"), (6, "GT")])
def test_polyploids_have_the_right_g_and_effects_of_one_copy(ploidy, form, tmp_path):
    rng = np.random.default_rng(ploidy)
    panel = writers.Panel.random(0)
    copies = np.where(np.isnan(panel.calls), np.nan, rng.binomial(ploidy, rng.uniform(0.2, 0.8, 45), (30, 45)))
    copies[:, np.isnan(copies).sum(axis=0) > 2] = rng.binomial(ploidy, 0.5, (30, 1))
    source = (panel.ids, copies)
    if form != "array":
        codes = ["/".join("0" * (ploidy - n) + "1" * n) if form == "GT" else str(n) for n in range(ploidy + 1)]
        cells = np.array([*codes, "."])[np.nan_to_num(copies, nan=-1).astype(int)]
        source = writers.vcf(panel, tmp_path, field=form, cells=cells)
    y = rng.normal(size=30)
    stated = ploidy if ploidy == 3 or form == "DS" else None
    fit = mme.blup(
        GBLUP, {"id": panel.ids, "y": y}, [1, 1], genotypes=source, ploidy=stated, qc=False, out=tmp_path / "fit"
    )

    centred, k = polyploid_g(copies, ploidy)
    precision = np.linalg.inv(centred @ centred.T / k + np.eye(30))
    effects = centred.T @ precision @ (y - precision.sum(axis=0) @ y / precision.sum()) / k
    for kept in (fit, mme.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(column(kept.ranef()), centred @ effects, atol=1e-6)
        assert_allclose(column(kept.markers()), effects, atol=1e-6)
        assert_allclose(column(kept.predict_genotypes(source)), centred @ effects, atol=1e-6)
    # A few animals cannot show their ploidy, which is then the fit's.
    assert_allclose(column(fit.predict_genotypes((panel.ids[:1], copies[:1]))), centred[:1] @ effects, atol=1e-6)
    with pytest.raises(mme.InputError, match=f"ploidy 2, where the model's is {ploidy}"):
        fit.predict_genotypes(writers.bed(panel, tmp_path))


def test_where_polyploids_are_refused():
    table = pl.read_csv(CODINGS / "geno_4x.csv")
    pedigree = {"id": table["id"], "sire": ["0"] * 80, "dam": ["0"] * 80}
    with pytest.raises(mme.InputError, match="single step's pedigree is of diploids"):
        mme.Model("y ~ (1|single_step(id))", CODINGS / "rec.csv", genotypes=table, pedigree=pedigree)
    with pytest.raises(mme.InputError, match="ploidy of 2, and the genotypes with 4"):
        read_genotypes([table[:40], table[40:].with_columns(pl.exclude("id") // 2)])
    with pytest.raises(mme.InputError, match="Give a whole number from 2 to 16"):
        mme.genotypes(table, ploidy=17)


def test_a_fam_with_further_phenotypes():
    genotypes = read_genotypes(FAULTS / "plink-fam-extra-columns/g.bed")
    assert genotypes.table().equals(read_genotypes(FAULTS / "plink2-dot-allele/g.bed").table())  # which has six columns


def test_plink_2_s_full_stop_for_an_unseen_allele():
    folder = FAULTS / "plink2-dot-allele"
    fit = mme.blup(GBLUP, folder / "records.csv", [1, 1], genotypes=folder / "g.bed")
    new = read_genotypes(folder / "new.bed")
    assert "." in new.markers["allele"]
    markers = fit.markers().join(new.markers, "marker", maintain_order="left", suffix="_new")
    copies = values(new)[:, markers["place"].to_numpy()]
    copies = np.where((markers["allele"] == markers["other"]).to_numpy(), 2 - copies, copies)
    expected = np.nan_to_num(copies - 2 * markers["frequency"].to_numpy()) @ column(markers)
    assert_allclose(column(fit.predict_genotypes(folder / "new.bed")), expected, atol=1e-9)
