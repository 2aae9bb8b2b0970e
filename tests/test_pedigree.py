import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from tests.helpers import relationship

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
        found = parents(read(tmp_path, text))
    assert list(found) == ["02003", "100000", "É 5", "840003123456789012345"]
    assert list(found.values())[2:] == [("02003", "100000"), ("100000", None)]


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
