"""Covariance matrices as R, GCTA, PLINK and GEMMA write them, and those that are singular or need bending."""

import pickle
import shutil
from contextlib import suppress

import bed_reader
import numpy as np
import polars as pl
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mme
from mme.io.matrices import read_matrix
from mme.options import input_files
from tests.helpers import DATA, FAULTS, column, projection, theta

LAYOUTS = FAULTS / "matrix-file-layouts"
ROUNDED = FAULTS / "rounded-grm-refused"
BY_TOOLS = DATA / "formats"
FORMULA = "y ~ 1 + (1|cov(id, G))"


@pytest.mark.parametrize("name", ["K_ok.csv", "K.txt", "K_tab.txt", "K_X.csv", "K.grm", "K.grm.id", "K"])
def test_the_layouts_give_one_fit(name):
    records = LAYOUTS / ("rec_numbers.csv" if name == "K_X.csv" else "rec.csv")
    fit = mme.fit(FORMULA, records, matrix={"G": LAYOUTS / name})
    assert_allclose(theta(fit), [6.7161, 0], atol=2e-4)
    assert fit.loglik == pytest.approx(-49.7636, abs=1e-4)


def test_genotypes_from_write_table():
    by_csv, by_table = (mme.genotypes(LAYOUTS / name).genotypes.table() for name in ("geno.csv", "geno.txt"))
    assert by_table.equals(by_csv)


def test_gemma_s_matrix_needs_its_animals(tmp_path):
    path = shutil.copy(LAYOUTS / "K.cXX.txt", tmp_path)
    with pytest.raises(mme.InputError, match=r"as GEMMA writes, and does not name its levels.*K\.cXX\.txt\.id.*K\.fam"):
        read_matrix(path, "G")
    (tmp_path / "K.cXX.txt.id").write_text("".join(f"a{i + 1}\n" for i in range(23)))
    with pytest.raises(mme.InputError, match=r"for the 23 levels of .*: it has 24 rows"):
        read_matrix(path, "G")
    (tmp_path / "K.cXX.txt.id").write_text("".join(f"a{i + 1}\n" for i in range(24)))
    assert mme.fit(FORMULA, LAYOUTS / "rec.csv", matrix={"G": path}).loglik == pytest.approx(-49.7636, abs=1e-4)
    assert input_files({"matrix": {"G": path}}) == (path, f"{path}.id")


@pytest.mark.parametrize(
    "name", ["gcta.grm.gz", "gcta.grm.bin", "triangle.rel", "square.rel", "square.rel.bin", "calls.cXX.txt"]
)
def test_matrices_that_plink_and_gemma_wrote(name):
    with bed_reader.open_bed(BY_TOOLS / "calls.bed") as bed:
        ids, calls = bed.iid, bed.read(dtype=float)
    p = np.nanmean(calls, axis=0) / 2
    centred = np.nan_to_num(calls - 2 * p)
    if name == "calls.cXX.txt":
        expected = centred @ centred.T / np.count_nonzero(np.nanvar(calls, axis=0))
    else:  # each marker by its own variance, and each pair by its own count of markers
        scaled = centred / np.sqrt(np.maximum(2 * p * (1 - p), 1e-12))
        is_called = np.isfinite(calls) * 1.0
        expected = scaled @ scaled.T / (is_called @ is_called.T)
    levels, matrix = read_matrix(BY_TOOLS / name, "G")
    assert levels.to_list() == ids.tolist()
    assert_allclose(matrix.toarray(), expected, atol=1e-5)


def written(folder, form, levels, matrix):
    lower = list(zip(*np.tril_indices(len(levels)), strict=True))
    cells = matrix.astype(str)
    if form in ("K.grm.bin", "K.grm", "K.grm.sp", "K.mtx"):
        (folder / ("K.mtx.id" if form == "K.mtx" else "K.grm.id")).write_text("".join(f"F\t{x}\n" for x in levels))
    if form == "K.grm.bin":
        matrix[np.tril_indices(len(levels))].astype("<f4").tofile(folder / form)
    elif form == "K.mtx":
        scipy.io.mmwrite(folder / form, sp.coo_array(matrix))
    else:
        rows = {
            "K.grm": [[i + 1, j + 1, 500, cells[i, j]] for i, j in lower],
            "K.grm.sp": [[i, j, cells[i, j]] for i, j in lower],
            "table.txt": [
                [f'"{x}"' for x in levels],
                *([f'"{x}"', *row] for x, row in zip(levels, cells, strict=True)),
            ],
            "frame.txt": [
                [f"X{x}".replace("-", ".") for x in levels],
                *([x, *row] for x, row in zip(levels, cells, strict=True)),
            ],
            "lower.txt": [
                levels,
                *(
                    [x, *row[: i + 1], *["NA"] * (len(row) - i - 1)]
                    for i, (x, row) in enumerate(zip(levels, cells, strict=True))
                ),
            ],
        }[form]
        (folder / form).write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
    return folder / form


FORMS = ["K.grm.bin", "K.grm", "K.grm.sp", "K.mtx", "table.txt", "frame.txt", "lower.txt"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [2, 3, 4, 9])
@pytest.mark.parametrize("ending", ["", "-b"])
def test_any_size_and_names(tmp_path, form, size, ending):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, 12))
    levels = [f"{number}{ending}" for number in rng.permutation(size) + 101]
    read_levels, matrix = read_matrix(written(tmp_path, form, levels, root @ root.T), "K")
    assert read_levels.cast(pl.String).to_list() == levels
    assert_allclose(matrix.toarray(), root @ root.T, rtol=1e-6)


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=25)
@given(
    st.floats(0, 1),
    st.integers(0, 30),
    st.sampled_from([b"", b" ", b"\n", b"0", b"-", b"nan", b"x", b"1e999"]),
    st.booleans(),
)
def test_any_damage_gives_a_matrix_or_an_error(form, tmp_path_factory, share, removed, added, in_list):
    folder = tmp_path_factory.mktemp("damaged")
    path = written(folder, form, ["1", "2", "3", "4"], np.eye(4) + 0.25)
    damaged = next(folder.glob("*.id"), path) if in_list else path
    content = damaged.read_bytes()
    place = int(share * len(content))
    damaged.write_bytes(content[:place] + added + content[place + removed :])
    with suppress(mme.InputError):
        levels, matrix = read_matrix(path, "K")
        assert matrix.shape == (len(levels),) * 2 and np.isfinite(matrix.data).all()


def test_a_matrix_too_large_for_memory_is_refused_before_it_is_read(tmp_path):
    (tmp_path / "K.grm.id").write_text("".join(f"0 {i}\n" for i in range(200_000)))
    (tmp_path / "K.grm.bin").write_bytes(bytes(8))
    with pytest.raises(mme.InputError, match="needs about"):
        read_matrix(tmp_path / "K.grm.bin", "K")


@pytest.mark.parametrize(
    ("name", "lowest", "unbent"),
    [("G.csv", "-0.029", [4.6244, 1.2252]), ("G_4_decimals.csv", "-0.00026", [2.9954, 3.0978])],
)
def test_a_slightly_indefinite_matrix_is_bent(name, lowest, unbent):
    with pytest.warns(mme.MMEWarning, match=f"lowest eigenvalue is {lowest}. It was bent"):
        fit = mme.fit(FORMULA, ROUNDED / "rec.csv", matrix={"G": ROUNDED / name})
    eigenvalues, vectors = np.linalg.eigh(pl.read_csv(ROUNDED / name)[:, 1:].to_numpy())
    y = pl.read_csv(ROUNDED / "rec.csv")["y"].to_numpy()
    expected = mme.dense.reml(y, np.ones((80, 1)), [vectors * eigenvalues.clip(0) @ vectors.T, np.eye(80)])
    assert_allclose(theta(fit), expected.theta, rtol=1e-4)
    assert_allclose(theta(fit), unbent, rtol=0.02)


def test_a_wrong_element_is_not_bent_away():
    levels, matrix = read_matrix(ROUNDED / "G.csv", "G")
    matrix = matrix.toarray()
    matrix[4, 7] = matrix[7, 4] = 3
    with pytest.raises(mme.InputError, match=r"lowest eigenvalue is -2\.\d, .* the variance of a[58] "):
        mme.Model(FORMULA, ROUNDED / "rec.csv", matrix={"G": (levels, matrix)})


@pytest.mark.parametrize("solver", ["direct", "pcg"])
@pytest.mark.parametrize("units", [1e-8, 1, 1e8])
def test_a_singular_matrix_is_used_as_it_is(solver, units, tmp_path):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(20, 6))
    root[1] = root[0]  # a clone
    k = root @ root.T
    animals, y = np.arange(36) % 18, rng.normal(size=36)
    options = {"matrix": {"G": (range(1, 21), k * units)}, "solver": solver, "out": tmp_path}
    with pytest.warns(mme.MMEWarning, match=r"singular \(rank 6 of 20\)"):
        fit = mme.blup(FORMULA, {"id": animals + 1, "y": y}, [2 / units, 1], **options)
    q = projection(np.ones((36, 1)), 2 * k[np.ix_(animals, animals)] + np.eye(36))
    for kept in (fit, mme.load(tmp_path), pickle.loads(pickle.dumps(fit))):
        assert_allclose(column(kept.ranef()), 2 * k[:, animals] @ q @ y, atol=1e-7)
        assert_allclose(kept.predict({"id": [20]}), column(fit.fixef()) + column(fit.ranef())[19], atol=1e-7)
    if solver == "direct":
        explained = np.diag(4 * k[:, animals] @ q @ k[animals])
        assert_allclose(column(fit.ranef(), "reliability"), explained / np.diag(2 * k), atol=1e-8)
