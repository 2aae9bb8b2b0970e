import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from tests.helpers import column, relationship

VARIANCES = {"ped(id)": 30.0, "residual": 70.0}
VAR = ("--var", "ped(id)=30", "--var", "residual=70")
RATIO = 70 / 30
FORMULA = "y1 ~ C(lact) + (1|ped(id))"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def fit(herd):
    return mme.blup(FORMULA, herd.records, VARIANCES, pedigree=herd.pedigree, quiet=True)


def deregress(proofs, pedigree, **options):
    return mme.deregress(proofs, pedigree, VARIANCES, quiet=True, **options)


def of_levels(table, levels):
    return levels.select("level").join(table, "level", maintain_order="left")


@pytest.mark.parametrize(
    "flags", [(), ("--no-inbreeding",), ("--group-years", 10), ("--group-years", 10, "--random-groups")]
)
def test_the_printed_command_returns_the_proofs(run, herd, flags):
    herd.records.write_csv("records.csv")
    herd.pedigree.write_csv("pedigree.csv")
    assert run("blup", "records.csv", FORMULA, "--pedigree", "pedigree.csv", *VAR, *flags, "--out", "run").status == 0
    outcome = run("deregress", "run", "--pedigree", "pedigree.csv", *flags, "--out", "out")
    assert outcome.status == 0, outcome.err
    assert run(*shlex.split(outcome.out.splitlines()[-1])[1:], "--out", "again").status == 0
    table = pl.read_csv("out/deregressed.csv", schema_overrides={"level": pl.String})
    assert table.columns == ["level", "trait", "proof", "weight"]
    given, returned = (mme.load(name).ranef() for name in ("run", "again"))
    assert len(table) > 0.9 * herd.records["id"].n_unique()
    assert np.ptp(column(given) - column(returned)) < 1e-6  # also for the animals that were left out
    if "--group-years" not in flags:
        assert np.abs(column(given, "reliability") - column(returned, "reliability")).mean() < 0.01


def test_the_matrix_method_against_dense_algebra_with_few_proofs_and_a_shifted_base(fit, herd):
    proofs = fit.ranef().sample(120, seed=1, shuffle=True).with_columns(pl.col("estimate") + 100)
    table = deregress(proofs, herd.pedigree)
    places = table["level"].cast(int).to_numpy() - 1
    inverse = np.linalg.inv(relationship(herd.pedigree)[np.ix_(places, places)])
    estimates = column(of_levels(proofs, table))
    mean = (inverse @ estimates).sum() / inverse.sum()
    assert len(table) > 50
    assert_allclose(table["proof"], estimates + RATIO * inverse @ (estimates - mean) / column(table, "weight"), 1e-6)


def test_records_and_weights_come_back_exactly_without_loops():
    pedigree = pl.DataFrame({"id": range(1, 9), "sire": [0, 0, 0, 1, 1, 1, 4, 4], "dam": [0, 0, 0, 2, 2, 3, 0, 0]})
    weights = np.array([0, 1, 2, 0.5, 3, 1, 8, 1])
    records = np.array([0, 4, -3, 7, 1, -6, 2, 5.0])
    errors = np.linalg.inv(np.diag(weights) + RATIO * np.linalg.inv(relationship(pedigree)))
    absorbed = weights - weights * (errors @ weights)
    estimates = errors @ (weights * (records - absorbed @ records / absorbed.sum()))
    proofs = pl.DataFrame({"id": range(1, 9), "ebv": estimates, "rel": 1 - RATIO * np.diag(errors)})
    table = deregress(proofs, pedigree)
    assert table["level"].to_list() == list("2345678")
    assert_allclose(table["weight"], weights[1:], 1e-3)
    assert np.ptp(column(table, "proof") - records[1:]) < 0.01


def test_garrick_solves_its_two_equations(fit, herd):
    proofs = fit.ranef()
    estimate, reliability = column(proofs), column(proofs, "reliability")
    table = deregress(proofs, herd.pedigree, method="garrick")
    parents = {animal: (sire, dam) for animal, sire, dam in herd.pedigree.select("id", "sire", "dam").rows()}
    checked = 0
    for level, _, proof, weight in table.rows():
        animal, known = int(level) - 1, [parent - 1 for parent in parents[int(level)] if parent]
        if not known:
            assert_allclose(proof, estimate[animal] / reliability[animal], atol=1e-5)
        if len(known) < 2:
            continue
        of_average = reliability[known].sum() / 4
        alpha, delta = 1 / (0.5 - of_average), (0.5 - of_average) / (1 - reliability[animal])
        z_average = RATIO * (alpha / 2 - 4) + RATIO / 2 * np.sqrt(alpha**2 + 16 / delta)
        equations = np.array([[z_average + 4 * RATIO, -2 * RATIO], [-2 * RATIO, weight + 2 * RATIO]])
        assert_allclose(RATIO * np.diag(np.linalg.inv(equations)), [0.5 - of_average, 1 - reliability[animal]])
        assert_allclose((equations @ [estimate[known].mean(), estimate[animal]])[1] / weight, proof, atol=1e-8)
        checked += 1
    assert checked > 100


@pytest.mark.parametrize("method", ["matrix", "garrick"])
def test_base_units_order_and_headings_do_not_matter(fit, herd, method):
    plain = deregress(fit, herd.pedigree, method=method)
    foreign = fit.ranef().select(Animal="level", EBV=10 * pl.col("estimate") + 500, REL=100 * pl.col("reliability"))
    table = deregress(foreign.reverse(), herd.pedigree.reverse(), method=method, var=["ped(id)=3000", "residual=7000"])
    table = of_levels(table, plain)
    assert_allclose(table["proof"], 10 * plain["proof"] + 500, atol=1e-3)
    assert_allclose(table["weight"], plain["weight"], atol=1e-8)


def test_edcs_are_the_weights_and_strangers_are_founders():
    pedigree = pl.DataFrame({"id": ["A", "B"], "sire": ["0", "A"], "dam": ["0", "0"]})
    proofs = pl.DataFrame({"id": ["A", "B", "C", "D"], "ebv": [1.0, 3, -2, 1], "edc": [100, 20, 50, 0]})
    with pytest.warns(mme.MMEWarning) as notes:
        table = mme.deregress(proofs, pedigree, VARIANCES)
    assert_allclose(table["weight"], RATIO * np.array([100, 20, 50]) / (3.7 / 0.3))
    said = " ".join(str(note.message) for note in notes)
    assert "lacks 2 animals" in said and "EDC of 0, such as D" in said


def test_traits_go_one_by_one_into_files_that_spare_the_users(run, fit, herd):
    herd.pedigree.write_csv("pedigree.csv")
    first = fit.ranef()
    pl.concat([first, first.with_columns(pl.col("estimate") * 2, trait=pl.lit("a/b"))]).write_csv("random.csv")
    variances = ("--var", "ped(id)=30,1;1,120", "--var", "residual:y1=70", "--var", "residual:a/b=560")
    command = ("deregress", "random.csv", "--pedigree", "pedigree.csv", *variances, "--out", "out")
    assert run(*command).status == run(*command).status == 0
    one, other = (pl.read_csv(f"out/deregressed-{name}.csv") for name in ("y1", "a_b"))
    assert_allclose(other.select("proof", "weight"), 2 * one.select("proof", "weight").to_numpy(), atol=1e-6)
    assert pl.read_csv("out/deregressed.csv").equals(pl.concat([one, other]))
    Path("out/deregressed-y1.csv").write_text("my,notes\n1,2\n")
    assert "--overwrite" in run(*command).err
    first.write_csv("out/deregressed.csv")
    outcome = run("deregress", "out/deregressed.csv", "--pedigree", "pedigree.csv", *VAR, "--out", "out", "--overwrite")
    assert "is an input" in outcome.err


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"id": [1, 1]}, {}, "row 2: 1 has a second proof"),
        ({"id": [9001, 9002]}, {}, "None of the IDs"),
        ({"rel": [0.5, -0.1]}, {}, "row 2: 'rel' is negative"),
        ({"rel": [0.5, 1.2]}, {}, "row 2: 'rel' is 1.2"),
        ({"rel": [None, None]}, {}, "no reliabilities"),
        ({"rel": [0, 0]}, {}, "No proof"),
        ({}, {"method": "vanraden"}, "Choose from"),
        ({}, {"var": "residual=0"}, "positive"),
        ({}, {"var": "ped(id)=1,0;0,1"}, "a variance for each"),
    ],
)
def test_faults(herd, columns, options, message):
    proofs = pl.DataFrame({"id": [1, 2], "ebv": [1.0, 2.0], "rel": [0.5, 0.6]} | columns)
    with pytest.raises(mme.InputError, match=message):
        deregress(proofs, herd.pedigree, **options)


def test_a_folder_and_its_tables_give_the_same(herd):
    options = {"pedigree": herd.pedigree, "base": "year = 2010", "proofs": True, "quiet": True}
    mme.blup(FORMULA, herd.records, VARIANCES, out="run", **options)
    expected = deregress("run", herd.pedigree)
    for name in ("proofs", "random"):
        table = mme.deregress(f"run/{name}.csv", herd.pedigree, "run/variances.csv", quiet=True)
        assert_allclose(of_levels(table, expected).select("proof", "weight"), expected.select("proof", "weight"), 1e-6)
