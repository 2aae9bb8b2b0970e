"""`mme.bench`: the dense and the sparse routines on one model, with their times, memory and differences."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, Unpack

import numpy as np
import polars as pl

from mme.api.evaluation import claimed_out
from mme.api.model import Model, split_options
from mme.arrays import Vector
from mme.dense import estimators
from mme.dense.evaluation import DenseModel
from mme.dense.matrices import matrices
from mme.errors import ModelError
from mme.families.variances import with_family_residual
from mme.io.folders import staged, write_table
from mme.io.frames import to_pandas
from mme.model.design import Design
from mme.options import Options, input_files, keywords, run_options
from mme.options.documentation import takes_options
from mme.options.types import Table, Texts
from mme.results.fit import fit_content
from mme.runtime.journal import Journal, progress
from mme.runtime.memory import available_bytes, size_text, watched
from mme.runtime.session import working
from mme.runtime.threads import all_threads
from mme.variance.given_variances import completed, given_values

_PATIENCE = 600.0  # seconds that a dense routine may be predicted to take
_FLOPS = 2e10  # its speed
_CUBES = {"blup": 1, "loglik": 1, "minque": 4, "reml": 8}  # of the observations: their flops, with two components
_ROUNDS = 6  # of reweighting, in a usual model with a family
_QUICK = 5.0  # seconds, up to which a routine runs again with its kernels loaded
_SCHEMA = {
    "task": pl.String,
    "routine": pl.String,
    "seconds": pl.Float64,
    "megabytes": pl.Float64,
    "difference": pl.Float64,
    "remark": pl.String,
}

_Task: TypeAlias = Literal["reml", "laplace", "minque", "loglik", "blup"]
_Outcome: TypeAlias = tuple[Vector, str | None]  # the variances, log-likelihood or random effects, and a remark


@dataclass(frozen=True)
class _Measurement:
    """One routine on one task. Where it could not run, there is only the remark."""

    seconds: float | None = None
    megabytes: float | None = None
    values: Vector | None = None
    remark: str | None = None


@takes_options("bench")
def bench(formula: Texts, records: Table, **options: Unpack[keywords.BenchKeywords]) -> Any:
    """Time REML, MINQUE and BLUP by the dense routines and on each solver.

    BLUP and MINQUE are at the given variances, or else at REML's. With a `family` the tasks are the Laplace estimates
    and the joint mode. With a covariance structure that is not linear, the log-likelihood takes MINQUE's place.

    Parameters
    ----------
    formula : str or list of str
        The model, or one formula for each trait.
    records : path or table
        The records.

    Returns
    -------
    DataFrame
        A row for each task and routine: seconds, megabytes added, the largest relative difference from the dense
        result (or else the direct solver's), and a remark. It is a pandas table if the records were one.

    Raises
    ------
    InputError
        If a file, a table or an option cannot be used.
    FormulaError
        If the formula cannot be read.
    ModelError
        If no variances are given and no routine can estimate them.
    """
    model_options, of_run = split_options(options)
    checked = Options.checked(of_run, run_options("bench"))
    inputs = input_files({"records": records, **model_options})
    with claimed_out(checked, [f"bench.{checked.format}"], inputs) as out:
        model = Model(formula, records, threads=checked.threads, quiet=checked.quiet, **model_options)
        table = _timings(model, checked)
        if out:
            with staged(out) as scratch:
                write_table(table, scratch, "bench", checked.format)
    return to_pandas(table) if model._pandas else table


def _tasks(design: Design) -> tuple[_Task, ...]:
    """Return what a model is timed on. The first task estimates the variances."""
    if design.outcome:
        return "laplace", "blup"
    return "reml", "minque" if design.parameters.is_linear else "loglik", "blup"


def _given_theta(design: Design, options: Options) -> Vector | None:
    given = given_values(design.parameters, *options.given)
    if np.isnan(given).all():
        return None
    if design.outcome:
        given = with_family_residual(design, given)
    return completed(design.parameters, given, None, "BLUP")


def _timings(model: Model, options: Options) -> pl.DataFrame:
    design = model._layout.design
    theta = _given_theta(design, options)
    rows = []
    with working(options):
        for task in _tasks(design):
            measured = {}
            for routine in ("direct", "pcg", "dense"):
                progress(f"{task} by {routine}")
                measured[routine] = _measure(model, task, routine, theta, options)
            reference = _first_values(measured["dense"], measured["direct"])
            for routine in ("dense", "direct", "pcg"):
                run = measured[routine]
                rows.append((task, routine, run.seconds, run.megabytes, _difference(run.values, reference), run.remark))
            if theta is None:
                theta = _first_values(*measured.values())
            if theta is None:
                raise ModelError(measured["direct"].remark)
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def _first_values(*measurements: _Measurement) -> Vector | None:
    return next((measurement.values for measurement in measurements if measurement.values is not None), None)


def _difference(values: Vector | None, reference: Vector | None) -> float | None:
    """Return the largest difference, as a share of the reference's largest value."""
    if values is None or reference is None or values is reference or not len(values):
        return None
    return float(np.abs(values - reference).max() / (np.abs(reference).max() or 1))


def _measure(model: Model, task: _Task, routine: str, theta: Vector | None, options: Options) -> _Measurement:
    run: Callable[[], _Outcome]
    try:
        if routine == "dense":
            _refuse_dense(model._layout.design, task)
            run = partial(_run_dense, model, task, theta)
        else:
            run = partial(_run_sparse, model, task, routine, theta, options)
        for _ in range(2):
            with watched() as peak, Journal(silent=True).open():
                start = time.perf_counter()
                values, remark = run()
                seconds = time.perf_counter() - start
            if seconds > _QUICK:
                break
    except ModelError as error:
        return _Measurement(remark=str(error))
    return _Measurement(seconds, peak[0], values, remark)


def _run_sparse(model: Model, task: _Task, solver: str, theta: Vector | None, options: Options) -> _Outcome:
    if task == "loglik" and solver == "pcg":
        raise ModelError("it has no determinant")
    fresh = Model._of(model._source, Journal())  # so that ordering counts each time
    settings: dict[str, Any] = {
        "variances": theta,
        "solver": solver,
        "reliability": "none",
        "quiet": True,
        "threads": options.threads,
    }
    if task == "loglik":
        return np.array([fresh.blup(**settings).loglik]), None
    fit = fresh.blup(**settings) if task == "blup" else fresh.fit("ml" if task == "laplace" else task, **settings)
    values = fit_content(fit).estimates("random" if task == "blup" else "variances")
    if not fit.converged:
        return values, "did not converge"
    return values, "stochastic traces" if fit.info["traces"] == "stochastic" else None


def _refuse_dense(design: Design, task: _Task) -> None:
    """Refuse what the dense routines cannot do, or not in the memory or in reasonable time."""
    if task == "laplace" or (task == "reml" and not design.parameters.is_linear):
        raise ModelError("the dense routines estimate only linear models with V = Σ θᵢVᵢ")
    components, observations = len(design.parameters), len(design.y)
    levels = max((term.structure.size for term in design.terms), default=0)
    squares = 2 * components + 4 if task in ("reml", "minque") else 8
    numbers = squares * observations**2 + 3 * levels**2 + 3 * observations * len(design.fixed_names)
    if task in ("blup", "loglik"):
        effects = sum(term.z.shape[1] for term in design.terms)
        numbers += effects * (2 * effects + 2 * observations)
    seconds = _CUBES[task] * (components / 2 if task == "minque" else 1) * observations**3 / _FLOPS
    if design.outcome:
        seconds *= _ROUNDS
    if 8 * numbers > available_bytes():
        cost = size_text(8 * numbers)
    elif seconds > _PATIENCE:
        cost = f"{seconds / 60:,.0f} minutes"
    else:
        return
    raise ModelError(f"too large for dense, so not tried: it would take about {cost}")


def _run_dense(model: Model, task: _Task, theta: Vector | None) -> _Outcome:
    with all_threads():
        if task == "reml":
            variances = estimators.reml(*matrices(model), theta)
            return variances.theta, None if variances.converged else "did not converge"
        if task == "minque":
            return estimators.minque(*matrices(model), theta), None
        assert theta is not None
        dense = DenseModel(model._layout, theta)
        return np.array([dense.loglik()]) if task == "loglik" else dense.random_effects(), None
