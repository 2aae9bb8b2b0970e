"""Validation gives what its formulas give from single runs."""

from datetime import date, datetime

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.jobs import validation
from tests.helpers import ROOT, calls, column, relationship

FORMULA = "y1 ~ C(hys) + (1|ped(id))"


def test_forward_validation_follows_the_lr_formulas(herd):
    records = herd.records.join(herd.pedigree.select("id", "year"), "id", maintain_order="left")
    formula, options = "y1 ~ C(lact) + (1|ped(id))", {"pedigree": herd.pedigree, "variances": [30, 70]}
    whole = mme.blup(formula, records, **options)
    partial = mme.blup(formula, records.filter(pl.col("year") < 2015), **options)
    late = records.filter(pl.col("year") >= 2015)
    focal = late["id"].unique().to_numpy() - 1
    w = column(whole.ranef())[focal]
    p = column(partial.ranef())[focal]
    a = relationship(herd.pedigree)[np.ix_(focal, focal)]
    corrected = late["y1"] - whole.predict(late, random=False)
    expected = {
        "animals": len(focal),
        "bias": p.mean() - w.mean(),
        "dispersion": np.polyfit(p, w, 1)[0],
        "correlation": np.corrcoef(p, w)[0, 1],
        "accuracy": np.sqrt(np.cov(p, w, ddof=0)[0, 1] / (30 * (np.diag(a).mean() - a.mean()))),
        "predictive_ability": np.corrcoef(corrected, column(partial.ranef())[late["id"] - 1])[0, 1],
        "rmse": np.sqrt(((late["y1"] - partial.predict(late)) ** 2).mean()),
    }
    dated = records.with_columns(year=pl.date(pl.col("year"), 3, 1))
    for table, cutoff in ((records, 2015), (dated, "2015-01-31"), (herd.records, 2015)):
        scores = mme.validate(formula, table, forward="year", cutoff=cutoff, **options)
        assert scores.select(*expected).row(0, named=True) == pytest.approx(expected)


@pytest.mark.parametrize("cutoff", [date(2020, 3, 1), datetime(2020, 3, 1), np.datetime64("2020-03-01"), "2020-03"])
def test_a_cutoff_may_be_any_kind_of_date(cutoff):
    records = {"y": [1.0, 3, 5, 9], "day": [date(2020, month, 1) for month in (1, 2, 3, 4)]}
    scores = mme.validate("y ~ 1", pl.DataFrame(records), forward="day", cutoff=cutoff, variances=[1])
    assert scores.select("split", "records", "rmse").row(0) == ("from-2020-03-01", 2, pytest.approx(np.sqrt(29)))


def test_the_options_of_estimation_reach_the_run_on_all_records(monkeypatch):
    batches = calls(monkeypatch, validation, "batch")
    options = {"method": "ml", "traces": "exact", "probes": 8, "seed": 3, "starts": 2}
    mme.validate("y ~ 1", {"y": [1.0, 2, 4, 8]}, folds=2, **options)
    ((jobs, _),) = batches
    assert jobs["job"][0].items() >= options.items()


def test_folds_leave_out_each_animal_once_and_a_true_model_is_unbiased(run, tmp_path):
    formula = "y1 ~ C(hys) + age + C(lact) + (1|id) + (1|ped(id))"
    model = (formula, "--pedigree", ROOT / "data/pedigree.csv", "--folds", 3)
    records = mme.simulate(2000, traits=2, lactations=3).records  # on the same pedigree, without selection
    records.write_csv(tmp_path / "records.csv")
    records.sample(fraction=1, shuffle=True, seed=1).write_csv(tmp_path / "shuffled.csv")
    assert run("validate", tmp_path / "records.csv", *model, "--out", tmp_path / "1").status == 0
    assert "dispersion" in run("validate", tmp_path / "shuffled.csv", *model, "--out", tmp_path / "2").out
    first, second = (pl.read_csv(tmp_path / name / "validation.csv") for name in "12")
    assert_allclose(first.select(pl.col(pl.Float64)), second.select(pl.col(pl.Float64)), atol=1e-5)
    mean = first.row(-1, named=True)
    assert (mean["split"], mean["animals"], mean["records"]) == ("mean", records["id"].n_unique(), len(records))
    assert (mean["bias"], mean["dispersion"]) == pytest.approx((0, 1), abs=0.2)


def test_leave_one_out_of_a_mean_has_its_closed_form():
    y = np.array([1.0, 2, 4, 8])
    scores = mme.validate("y ~ 1", {"y": y}, folds=4, variances=[1])
    assert_allclose(sorted(scores["rmse"][:4]), sorted(abs(y - y.mean()) * 4 / 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forward": "year", "cutoff": 2050}, "from 2002 to 2019"),
        ({"forward": "when"}, "no column 'when'"),
        ({"folds": 1}, "from 2 to"),
        ({"folds": 2, "forward": "year"}, "not both"),
    ],
)
def test_validation_faults(herd, options, message):
    with pytest.raises(mme.InputError, match=message):
        mme.validate(FORMULA, herd.records, pedigree=herd.pedigree, **options)
