"""Breeding values on a base, and all that is done with them afterwards."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from tests.helpers import DATA, relationship

MODEL = "y1 + y2 ~ C(lact) + (1|id) + (1|ped(id))"
GIVEN = {"id": [[15, 3], [3, 15]], "ped(id)": [[30, 9], [9, 20]], "residual": [[55, 12], [12, 40]]}
ANIMALS = pl.DataFrame(
    {
        "id": ["A", "B", "C", "D", "E"],
        "sire": [None, None, "A", "A", "C"],
        "dam": [None, None, "B", "B", "D"],
        "born": [None, "2018-02-01", "2019-06-30", "2020-01-15", "2020-09-01"],
        "breed": ["HOL", "Red Dane", "HOL", None, "JER"],
        "herd no": ["007", "7", "12", "-99", "3.5"],
    }
)


@pytest.fixture(scope="module")
def small():
    records = {"id": ["C", "D", "E"], "y": [3.0, 5.0, 10.0]}
    return mme.Model("y ~ 1 + (1|ped(id))", records, pedigree=ANIMALS, missing="-99")


def members(fit):
    return "".join(fit.table("model-base")["level"])


@pytest.mark.parametrize(
    ("base", "expected"),
    [
        ("year = 2020", "DE"),
        ("born==2018,2020", "BDE"),
        ("year = 2018:2019", "BC"),
        ("year <= 2019", "BC"),
        ("2018 < year <= 2019", "C"),
        ("born >= 2020-07-01", "E"),
        ("Breed = HOL", "AC"),
        ("breed != HOL", "BE"),
        ("breed = 'Red Dane', JER", "BE"),
        ("breed = HOL AND year > 2000", "C"),
        ("`herd no` = 7", "AB"),
        ("`herd no` = '007'", "A"),
        ("`herd no` < 5", "E"),
        ("sire = A & id != C", "D"),
        (["E", "B", "E"], "BE"),
        ({"B"}, "B"),
        (np.array(["C", "D"]), "CD"),
        (pl.DataFrame({"note": ["x"], "animal": ["D"]}), "D"),
    ],
)
def test_which_animals_are_the_base(small, base, expected):
    assert members(small.blup([1, 1], base=base)) == expected


@pytest.mark.parametrize("text", ["B\nD\n", "id\nB\nD\n", "name,id\nx,B\ny,D\n", "B\nD\nnobody\n"])
def test_a_file_of_ids(small, tmp_path, text):
    (tmp_path / "base.csv").write_text(text)
    fit = small.blup([1, 1], base=tmp_path / "base.csv", out=tmp_path)
    assert members(fit) == "BD"
    assert any("such as nobody" in message for message in fit.info["warnings"]) == ("nobody" in text)


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ("year = 1990", "the base is empty: year runs from 2018 to 2020"),
        ("breed = hol", "breed holds HOL"),
        ("bred = HOL", "Did you mean breed"),
        ("cows.csv", "no file, and no condition"),
        ("", "no file, and no condition"),
        ("year = ", "cannot be read"),
        ("year = 2019 or year = 2020", "cannot be read"),
        ("year = max(2019)", "cannot be read"),
        ("breed > HOL", "Test text with ="),
        ("breed > 3", "'HOL' in column 'breed' is not a number"),
        ([], "empty list"),
        (["X", "Y"], "Check that both use the same IDs"),
        (2020, "Give a condition"),
    ],
)
def test_a_faulty_base_is_refused(small, base, message):
    with pytest.raises(mme.MMEError, match=message):
        small.blup([1, 1], base=base)


@pytest.mark.parametrize("solver", ["direct", "pcg"])
def test_only_the_breeding_values_move(herd, tmp_path, solver):
    model = mme.Model(MODEL, herd.records, pedigree=herd.pedigree)
    options = {"index": "y1 + 2*y2", "solver": solver, "proofs": True}
    plain = model.blup(GIVEN, **options)
    fit = model.blup(GIVEN, base="year >= 2010", out=tmp_path, **options)
    chosen = pl.col("level").cast(int).is_in(herd.pedigree.filter(pl.col("year") >= 2010)["id"].to_list())
    mean = pl.col("estimate").filter(chosen).mean().over("trait")

    for based in (fit, mme.load(tmp_path), pickle.loads(pickle.dumps(fit))):
        assert based.info["reliability_base"] == "base"
        assert "Base: year >= 2010" in based.summary()
        for table, unbased in (
            (based.ranef("ped(id)"), plain.ranef("ped(id)")),
            (based.table("indices"), plain.table("indices")),
        ):
            assert_allclose(table["estimate"], unbased.select(pl.col("estimate") - mean).to_series(), atol=1e-10)
        for name in ("parent_average", "yield_deviation", "dyd"):
            assert_allclose(based.proofs()[name], plain.proofs().select(pl.col(name) - mean).to_series(), atol=1e-9)
        assert based.ranef("id")["estimate"].equals(plain.ranef("id")["estimate"])
        assert based.fixef().equals(plain.fixef())
        assert_allclose(based.fitted(), plain.fitted())
        assert_allclose(based.predict(herd.records[:9]), plain.predict(herd.records[:9]), equal_nan=False)
    assert_allclose(mme.load(tmp_path).index("y1 + 2*y2")["pev"], fit.table("indices")["pev"], rtol=1e-3)
    if solver == "pcg":
        warm = model.blup(GIVEN, solver="pcg", warm_start=tmp_path, reliability="none")
        assert_allclose(warm.ranef()["estimate"], plain.ranef()["estimate"], atol=1e-2)
        unbased = model.blup(GIVEN, solver="pcg", warm_start=plain, reliability="none")
        assert warm.info["solver_iterations"] == unbased.info["solver_iterations"]
    else:
        assert "Base: year &gt;= 2010" in fit.report()


def test_reliabilities_are_those_of_the_deviations(herd):
    model = mme.Model("y1 ~ C(lact) + (1|ped(id))", herd.records, pedigree=herd.pedigree)
    fit = model.blup([30, 70], base=range(200, 301))
    ids = fit.ranef()["level"].cast(int).to_numpy()
    contrasts = np.eye(300) - (ids >= 200) / 101
    errors = contrasts @ fit.ginverse().prediction_error(ids.tolist()) @ contrasts.T
    variances = 30 * contrasts @ relationship(herd.pedigree)[np.ix_(ids - 1, ids - 1)] @ contrasts.T
    assert_allclose(fit.ranef()["reliability"], 1 - np.diag(errors) / np.diag(variances), atol=1e-8)


def test_new_genotypes_are_predicted_on_the_base():
    made = mme.simulate(200, seed=1, markers=300, genotyped=60)
    model = mme.Model("y1 ~ 1 + (1|single_step(id))", made.records, pedigree=made.pedigree, genotypes=made.genotypes)
    plain, fit = (model.blup([30, 70], base=base, reliability="none") for base in (None, "year >= 2010"))
    (mean,) = fit.info["base"]["means"]["single_step(id)"]
    assert abs(mean) > 0.01 and fit.markers().equals(plain.markers())
    predictions = [run.predict_genotypes(made.genotypes)["estimate"] for run in (fit, plain)]
    assert_allclose(predictions[0] + mean, predictions[1], atol=1e-10)


def test_each_of_many_responses_has_its_own_base(herd):
    options = {"pedigree": herd.pedigree, "base": "year >= 2010", "proofs": True, "wide": True}
    many = mme.blup_many("y1 ~ C(lact) + (1|ped(id))", herd.records, ["y1", "y2"], [30, 70], **options)
    single = mme.blup("y2 ~ C(lact) + (1|ped(id))", herd.records, [30, 70], **options)
    assert set(many["y2"].proofs()["trait"]) == {"y2"}
    assert_allclose(many["y2"].proofs()["dyd"], single.proofs()["dyd"], atol=1e-9)
    assert_allclose(many["y2"].animals()["ebv_y2"], single.animals()["ebv_y2"], atol=1e-9)


def test_the_saved_sample_keeps_its_base():
    fit = mme.load(DATA / "saved/3-base")
    assert fit.animals().filter(pl.col("year") >= 2003)["ebv_y1"].mean() == pytest.approx(0, abs=1e-12)
    assert_allclose(fit.index("y1")["reliability"], fit.ranef()["reliability"], equal_nan=False)
    assert fit.proofs()["estimate"].equals(fit.ranef()["estimate"])
