"""`blup_many` gives what single runs give."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import mme
from mme.api import responses
from mme.linalg.cholesky import Cholesky
from tests.helpers import ANIMAL, ROOT, VARIANCES, animal_matrices, calls, column


@pytest.fixture(scope="module")
def many(herd):
    """Eleven responses in three patterns, of which one loses a level of a fixed factor."""
    y = np.random.default_rng(0).normal(100, 10, (len(herd.records), 11))
    y[::3, [1, 9]] = np.nan
    y[herd.records["lact"].to_numpy() == 1, 4] = np.nan
    return y


def assert_same(fit, single, atol):
    for name in single._content.tables:
        assert_frame_equal(fit.table(name), single.table(name), abs_tol=atol, rel_tol=0)
    for key in ("traits", "terms", "records_used", "rank_x", "warnings", "derived", "formulas"):
        assert fit.info[key] == single.info[key]
    assert fit.loglik == pytest.approx(single.loglik)


@pytest.mark.parametrize(("solver", "atol"), [("direct", 1e-9), ("pcg", 2e-3)])
def test_responses_equal_single_runs(herd, many, solver, atol):
    options = {"solver": solver, "contrast": "C(lact)[3] - C(lact)[2]"}
    fits = mme.Model(ANIMAL, herd.records, pedigree=herd.pedigree).blup_many(many, VARIANCES, **options)
    assert fits.names == [f"Y{i + 1}" for i in range(11)]
    for i in (0, 1, 4, 9, 10):
        records = herd.records.with_columns(pl.Series(fits.names[i], many[:, i]))
        single = mme.blup(ANIMAL.replace("y1", fits.names[i]), records, VARIANCES, pedigree=herd.pedigree, **options)
        assert_same(fits[i], single, atol)
        assert_allclose(fits[i].resid(), single.resid(), atol=atol)
        wide = single.ranef().join(fits.ranef(), ["term", "level", "effect"])
        assert_allclose(wide[fits.names[i]], column(single.ranef()), atol=atol)
    assert fits.fixef().filter(level="1")["Y5"].item() is None
    assert pickle.loads(pickle.dumps(fits))["Y2"].loglik == fits[1].loglik


def test_one_factorisation_for_each_pattern_and_scenario(herd, many, monkeypatch):
    model = mme.Model(ANIMAL, herd.records, pedigree=herd.pedigree)
    monkeypatch.setattr(responses, "_BLOCK_ELEMENTS", 1)
    built, factored = calls(monkeypatch, Cholesky, "__init__"), calls(monkeypatch, Cholesky, "factor")
    fits = model.blup_many(many, [VARIANCES, VARIANCES | {"hys": 0}])
    assert [sum(len(call[0].order) > 300 for call in made) for made in (built, factored)] == [3, 6]
    assert fits.names[:3] == ["Y1-1", "Y1-2", "Y2-1"]
    assert not column(fits["Y11-2"].ranef("hys")).any()


def test_several_traits(herd, many):
    model = mme.Model("y1 + log(y2) ~ age + (1|ped(id))", herd.records, pedigree=herd.pedigree)
    variances, y = {"ped(id)": [[3, 1], [1, 2]], "residual": [[7, 1], [1, 5]]}, many[:, :4].reshape(-1, 2, 2)
    records = herd.records.with_columns(y1=y[:, 0, 1], y2=np.exp(y[:, 1, 1]))
    single = mme.blup("y1 + log(y2) ~ age + (1|ped(id))", records, variances, pedigree=herd.pedigree)
    assert_frame_equal(model.blup_many(y, variances)[1].ranef(), single.ranef())


def test_a_model_from_matrices(herd, many):
    y, x, z, k = animal_matrices(herd)
    model = mme.Model.from_matrices(y, x, z[2], np.linalg.inv(k[2]))
    last = model.blup_many(many[:, [0, 2]], [[3, 7], [5, 5]])[3]
    dense = mme.dense.blup(many[:, 2], x, z[2], 5 * k[2], 5 * np.eye(len(y)))
    assert_allclose(column(last.ranef()), dense.u, atol=1e-8)


def test_from_the_command_line(run, tmp_path):
    (tmp_path / "s.csv").write_text("name,ped(id)\nlow,10\n../high,50\n")
    model = (ROOT / "data/records.csv", "y1 ~ C(hys) + (1|ped(id))", "--pedigree", ROOT / "data/pedigree.csv")
    flags = ("--responses", "y*", "--scenarios", tmp_path / "s.csv", "--var", "residual=60")
    outcome = run("blup", *model, *flags, "--out", tmp_path / "o")
    assert outcome.status == 0, outcome.err
    assert pl.read_csv(tmp_path / "o/runs.csv")["name"].to_list() == ["y1-low", "y1-.._high", "y2-low", "y2-.._high"]
    single = mme.blup(model[1].replace("y1", "y2"), model[0], [50, 60], pedigree=model[3])
    assert_same(mme.load(tmp_path / "o/y2-.._high"), single, 1e-9)
    refused = run("blup", *model, "--responses", "y*", "--resume", "--out", tmp_path / "o")
    assert refused.status == 2 and "keep no checkpoint" in refused.err


@pytest.mark.parametrize(
    ("y", "variances", "message"),
    [
        (lambda r: np.ones((5, 2)), VARIANCES, "a row for each row"),
        (lambda r: np.full(len(r), np.inf), VARIANCES, "infinite in row 1"),
        (lambda r: np.full(len(r), np.nan), VARIANCES, "no record of Y1"),
        (lambda r: "age", VARIANCES, "stands on the right"),
        (lambda r: "gene*", VARIANCES, "no response like"),
        (lambda r: r.select("id", "y2")[::-1], VARIANCES, "Put the rows in their order"),
        (lambda r: None, [VARIANCES, VARIANCES | {"id": -1}], "Scenario 2: The variance given for id"),
    ],
)
def test_faults(herd, y, variances, message):
    with pytest.raises(mme.InputError, match=message):
        mme.blup_many(ANIMAL, herd.records, y(herd.records), variances, pedigree=herd.pedigree)
