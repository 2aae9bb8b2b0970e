import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.equations import pruning
from mme.relationship.pedigree import inbreeding
from mme.runtime.threads import threads
from tests.helpers import calls, column, relationship, tabular, theta

CLEAN = "id,sire,dam\nA,0,0\nB,0,0\nC,A,B\nD,A,C\nE,D,C\n"
PARENTS = {"A": (None, None), "B": (None, None), "C": ("A", "B"), "D": ("A", "C"), "E": ("D", "C")}


def read(tmp_path, text):
    (tmp_path / "ped.csv").write_text(text)
    return mme.Pedigree.read(tmp_path / "ped.csv")


def parents(pedigree):
    return {animal: (sire, dam) for animal, sire, dam, _ in pedigree.table().rows()}


def random_pedigree(seed, size=120):
    rng = np.random.default_rng(seed)
    ids = np.arange(1, size + 1)
    sire, dam = (np.maximum(ids - rng.integers(1, 12, size), 0) * (rng.random(size) > 0.1) for _ in range(2))
    return pl.DataFrame({"id": ids, "sire": sire, "dam": dam})


@pytest.mark.parametrize("seed", range(5))
def test_any_row_order_and_labels_give_the_textbook_matrix(seed):
    table = random_pedigree(seed)  # includes selfing
    expected = relationship(table)
    named = table.select(pl.when(pl.col(c) > 0).then("DE 0" + pl.col(c).cast(str)).alias(c) for c in table.columns)
    pedigree = mme.Pedigree(named.sample(fraction=1, shuffle=True, seed=seed))
    order = [int(animal[3:]) - 1 for animal in pedigree.ids]
    expected = expected[np.ix_(order, order)]
    assert (np.maximum(pedigree.sire, pedigree.dam) < np.arange(len(table))).all()
    assert_allclose(pedigree.inbreeding, np.diag(expected) - 1, atol=1e-13)
    assert_allclose(pedigree.inverse() @ expected, np.eye(len(table)), atol=1e-10)
    assert_allclose(mme.dense.relationship(pedigree), expected)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "id,sire,dam\nE,D,C\nD,A,C\nC,A,B\n",
        "animal,dam,sire,year\nA,NA,NA,1\nB,.,.,1\nC,B,A,2\nD,C,A,3\nE,C,D,4\n",
        "Mother;Father;ID\n;;A\n;;B\nB;A;C\nC;A;D\nC;D;E\n",
        "A 0 0\nB 0 0\nC A B\nD A C\nE D C\n",
        "C,A,B\nD,A,C\nE,D,C\n",
        "A,,\nB,,\nC,A,B\nD,A,C\nE,D,C\n",
        "Herd book of 2024\nC,A,B\nD,A,C\nE,D,C\n",
        "kid,p1,p2\nC,A,B\nD,A,C\nE,D,C\n",
        "cow_id,sire_id,dam_id\nC,A,B\nD,A,C\nE,D,C\n",
        CLEAN + "D,A,C\n",
    ],
)
def test_forms_of_one_pedigree(tmp_path, text):
    pedigree = read(tmp_path, text)
    assert parents(pedigree) == PARENTS
    assert pedigree.inbreeding[-2:].tolist() == [0.25, 0.375]


def test_founders_with_empty_cells_are_no_title(tmp_path):
    assert read(tmp_path, "7,,\n1,,\n2,,\n3,1,2\n").ids.tolist() == ["7", "1", "2", "3"]


def test_one_parent_column(tmp_path):
    assert parents(read(tmp_path, "id,dam\n2,1\n")) == {"2": (None, "1"), "1": (None, None)}


def test_ids_keep_their_spelling_and_numbers_match(tmp_path):
    text = "id,sire,dam\n02003,0,0\n100000,0,0\nÉ 5,2003,1e+05\n840003123456789012345,100000.0,0\n"
    with pytest.warns(mme.MMEWarning, match="without leading zeros, such as 2003 and 02003"):
        parents_of = parents(read(tmp_path, text))
    assert list(parents_of) == ["02003", "100000", "É 5", "840003123456789012345"]
    assert list(parents_of.values())[2:] == [("02003", "100000"), ("100000", None)]


def test_pandas_floats_and_categories_match():
    table = pd.DataFrame(
        {"id": pd.Categorical([1, 2, 3]), "sire": [np.nan, 1.0, 1.0], "dam": pd.array([None, None, 2])}
    )
    assert mme.Pedigree(table).table()["inbreeding"].tolist() == [0, 0, 0.25]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,0,0\n2,4,1\n3,2,0\n4,3,1\n", r"3 animals their own ancestors: 2 → 4 → 3 → 2 \(line 3, line 5, line 4\)"),
        ("1,0,0\n2,2,1\n", "line 3: animal 2 is its own parent"),
        ("3,1,2\n3,1,0\n", "animal 3 has different parents at line 2 and line 3"),
        ("3,1,2\n,1,2\n", "line 3: the animal has no ID"),
        ("8.40003E+14,1,2\n", "lost digits"),
        ("007,0,0\n07,0,0\n9,7,0\n", "7 could be any of 007, 07"),
    ],
)
def test_faults_are_named(tmp_path, rows, message):
    with pytest.raises(mme.InputError, match=message):
        read(tmp_path, "id,sire,dam\n" + rows)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(("size", "sires", "selfed"), [(3, 2, 0.3), (20, 20, 0.1), (60, 3, 0), (200, 90, 0)])
def test_inbreeding_of_narrow_and_wide_pedigrees(monkeypatch, size, sires, selfed, count):
    monkeypatch.setattr(inbreeding, "_THREADED", 10)
    rng, animals = np.random.default_rng(size), 200 if size == 3 else 800
    born = np.arange(animals) // size
    sire, dam = ((born - rng.integers(1, 3, animals)) * size + rng.integers(top, size=animals) for top in (sires, size))
    dam = np.where(rng.random(animals) < selfed, sire, dam)
    sire, dam = (np.where(rng.random(animals) < 0.05, -1, parent).clip(-1).astype(np.int32) for parent in (sire, dam))
    a = tabular(np.column_stack([sire, dam]))
    with threads(count):
        assert_allclose(inbreeding.inbreeding(sire, dam), np.diag(a) - 1, atol=1e-14)


def test_ten_thousand_generations():
    ids = np.arange(1, 10_001)
    line = mme.Pedigree(pl.DataFrame({"id": ids, "sire": ids - 1, "dam": ids + 10_000})[::-1])
    assert len(line) == 20_000
    assert not line.inbreeding.any()
    selfed = mme.Pedigree(pl.DataFrame({"id": ids, "sire": ids - 1, "dam": ids - 1}))
    assert_allclose(selfed.inbreeding[:30], 1 - 0.5 ** np.arange(30))
    with pytest.raises(mme.PedigreeError, match=r"parents of 35, 36.* no Mendelian variance"):
        selfed.inverse()


def test_recorded_animals_outside_the_pedigree(tmp_path):
    pedigree, variances = read(tmp_path, CLEAN), {"ped(id)": 1, "residual": 1}
    with pytest.warns(mme.MMEWarning, match="1 animal in column 'id', such as Z.*founders"):
        fit = mme.blup("y ~ 0 + (1|ped(id))", {"id": ["C", "Z"], "y": [1.0, 3.0]}, variances, pedigree=pedigree)
    assert fit.ranef().filter(level="Z").select("estimate", "reliability").row(0) == pytest.approx((1.5, 0.5))
    with pytest.raises(mme.InputError, match="no ID in column 'id'"):
        mme.blup("y ~ (1|ped(id))", {"id": [1, 2], "y": [1.0, 3.0]}, variances, pedigree=pedigree)


@pytest.mark.parametrize("code", ["-999", "UNK", "?", "-", "9999"])
def test_a_code_for_unknown_never_becomes_an_ancestor(tmp_path, code):
    with pytest.raises(mme.PedigreeError, match=r"has no row, yet is a parent of 2 animals.*--missing"):
        read(tmp_path, CLEAN.replace("0", code))
    assert parents(mme.Pedigree.read(tmp_path / "ped.csv", missing=code)) == PARENTS


FAULTY = """id,sire,dam,born,sex
1,0,0,2000-03-01,M
2,0,0,2000-05-01,M
3,1,2,2002-01-01,F
4,5,3,2004-02-01,F
5,1,0,2004-06-01,M
"""


def test_the_command_lists_every_fault_in_one_pass(run, tmp_path):
    path = tmp_path / "p.csv"
    path.write_text(FAULTY + "3,1,0,,F\n6,7,0,,\n7,6,0,,\n8,9,0,,\n9,8,0,,\n10,10,0,,\n")
    outcome = run("pedigree", path, "--out", tmp_path / "out")
    assert (outcome.status, (tmp_path / "out").exists()) == (2, False)
    for fault in ("6 faults", "line 4 and line 7", "6 → 7 → 6", "8 → 9 → 8", "10 is its own", "sire 5 in 2004-06-01"):
        assert fault in outcome.err
    assert "line 3: animal 2 is male, but is the dam of 1" in outcome.err


def test_faults_of_date_and_sex_are_refused_only_if_strict(run, tmp_path):
    path = tmp_path / "p.csv"
    path.write_text(FAULTY)
    assert run("pedigree", path, "--out", tmp_path / "out").status == 0
    assert pl.read_csv(tmp_path / "out/faults.csv").select("kind", "id").rows() == [("birth", 4), ("sex", 2)]
    assert run("pedigree", path, "--strict").status == 2


def test_depth_completeness_and_inbreeding_by_year(tmp_path):
    table = read(tmp_path, "id,sire,dam,year\nA,0,0,1\nB,0,0,1\nC,A,B,2\nD,A,C,3\nE,D,C,3\n").by_year()
    assert table.select("year", "animals", "both_parents", "deepest").rows() == [
        (1, 2, 0, 0),
        (2, 1, 1, 1),
        (3, 2, 1, 3),
    ]
    assert_allclose(table["equivalent_generations"], [0, 1, (1.5 + 2.25) / 2])
    assert_allclose(table["completeness"], [0, 1 / 5, (2 * 1 * 2 / 3 + 2 * 2.5 * 2 / 4.5) / 10])
    assert_allclose(table["mean_inbreeding"], [0, 0, (0.25 + 0.375) / 2])


def test_pruning_keeps_the_ancestors_of_recorded_animals(run, tmp_path):
    (tmp_path / "p.csv").write_text(CLEAN + "F,A,0\n")
    (tmp_path / "r.csv").write_text("cow,y\nD,1\nZ,2\n")
    outcome = run("pedigree", tmp_path / "p.csv", "--prune", tmp_path / "r.csv", "--id", "cow", "--out", tmp_path / "o")
    assert "2 of 6 animals were pruned" in outcome.out
    assert "such as Z" in outcome.err
    assert parents(mme.Pedigree.read(tmp_path / "o/pedigree.csv")) == {key: PARENTS[key] for key in "ABCD"}


@pytest.mark.parametrize("solver", ["direct", "pcg"])
@pytest.mark.parametrize("formula", ["y1 ~ age + (1|ped(id))", "y1 + y2 ~ age + (1|ped(id))", "y1 ~ (1|ped(id, dam))"])
def test_animals_without_information_are_left_out_and_still_reported(monkeypatch, solver, formula):
    herd = mme.simulate(1500, traits=2, lactations=2)
    records = herd.records.filter(pl.col("id") < 600)
    options = {"pedigree": herd.pedigree, "solver": solver, "reliability": "none"}
    whole = mme.fit(formula, records, **options)
    monkeypatch.setattr(pruning, "FEWEST_ANIMALS", 0)
    used = calls(monkeypatch, pruning.Pruning, "__init__")
    pruned = mme.fit(formula, records, **options)
    assert used
    assert_allclose(
        theta(pruned), theta(whole), 1e-6 if solver == "direct" else 0.02, 1e-6 if solver == "direct" else 0.2
    )
    solved = mme.blup(formula, records, whole, **options)
    assert_allclose(column(solved.ranef()), column(whole.ranef()), atol=2e-3)
    levels = ["1499", "1400", "300"]
    assert_allclose(solved.ginverse().prediction_error(levels), whole.ginverse().prediction_error(levels), 1e-4, 1e-4)
