"""`mme.bench`: the dense and the sparse routines on one model, with their times, memory and differences."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl
from scipy.linalg import block_diag

from mme.api.evaluation import claimed_out
from mme.api.model import Model, split_options
from mme.arrays import Vector
from mme.dense import estimators, gls
from mme.dense.matrices import matrices
from mme.errors import ModelError
from mme.io.folders import staged, write_table
from mme.io.tables import to_pandas
from mme.options import BENCH_OPTIONS, Options, input_files
from mme.runtime.journal import Journal, progress
from mme.runtime.memory import available_bytes, size_text, watched
from mme.runtime.session import working
from mme.runtime.threads import all_threads
from mme.variance.given_variances import completed, given_values

_PATIENCE, _FLOPS = 600.0, 2e10  # seconds that a dense routine may be predicted to take, and its speed
_CUBES = {"blup": 1, "minque": 4, "reml": 8}  # of the observations: the flops of each, with two components
_SCHEMA = {"task": pl.String, "routine": pl.String, "seconds": pl.Float64, "megabytes": pl.Float64}
_SCHEMA |= {"difference": pl.Float64, "remark": pl.String}


def bench(formula: str | Sequence[str], records: Any, **options: Any) -> Any:
    """Return a table of REML, MINQUE and BLUP by the dense routines and on each solver.

    BLUP and MINQUE are at the given variances, or else at REML's. The options are those of `Model` and of `mme bench`.
    """
    own, rest = split_options(options)
    checked = Options.checked(rest, BENCH_OPTIONS)
    with claimed_out(checked, [f"bench.{checked.format}"], input_files({"records": records, **own})) as out:
        model = Model(formula, records, threads=checked.threads, quiet=checked.quiet, **own)
        table = _timings(model, checked)
        if out:
            with staged(out) as scratch:
                write_table(table, scratch, "bench", checked.format)
    return to_pandas(table) if model._pandas else table


def _timings(model: Model, checked: Options) -> pl.DataFrame:
    rows: list[tuple[Any, ...]] = []
    theta = given_values(model._layout.design.parameters, *checked.given)
    theta = None if np.isnan(theta).all() else completed(model._layout.design.parameters, theta, None, "BLUP")
    with working(checked):
        for task in ("reml", "minque", "blup"):
            found = {}
            for routine in ("direct", "pcg", "dense"):
                progress(f"{task} by {routine}")
                found[routine] = _measured(model, task, routine, theta, checked)
            reference = next((found[name][2] for name in ("dense", "direct") if found[name][2] is not None), None)
            for routine in ("dense", "direct", "pcg"):
                seconds, megabytes, values, remark = found[routine]
                apart = values is not None and reference is not None and values is not reference and len(values)
                difference = np.abs(values - reference).max() / (np.abs(reference).max() or 1) if apart else None
                rows.append((task, routine, seconds, megabytes, difference, remark))
            theta = theta if theta is not None else next((own[2] for own in found.values() if own[2] is not None), None)
            if theta is None:
                raise ModelError(found["direct"][3])
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def _measured(model: Model, task: str, routine: str, theta: Vector | None, options: Options) -> tuple[Any, ...]:
    """Return seconds, megabytes, the result and a remark. What takes little time runs again, with its kernels
    loaded."""

    def sparse() -> tuple[Vector, str | None]:
        fresh = Model._of(model._source, Journal())  # so that ordering counts each time
        given = {
            "variances": theta,
            "solver": routine,
            "reliability": "none",
            "quiet": True,
            "threads": options.threads,
        }
        fit = fresh.blup(**given) if task == "blup" else fresh.fit(task, **given)
        remark = (
            "did not converge"
            if not fit.converged
            else "stochastic traces"
            if fit.info["traces"] == "stochastic"
            else None
        )
        return fit._estimates("random" if task == "blup" else "variances"), remark

    try:
        run: Callable[[], tuple[Vector, str | None]] = _dense(model, task, theta) if routine == "dense" else sparse
        for _ in range(2):
            with watched() as peak, Journal(silent=True).open():
                start, (values, remark) = time.perf_counter(), run()
                seconds = time.perf_counter() - start
            if seconds > 5:
                break
    except ModelError as error:
        return None, None, None, str(error)
    return seconds, peak[0], values, remark


def _dense(model: Model, task: str, theta: Vector | None) -> Callable[[], tuple[Vector, str | None]]:
    design = model._layout.design
    count, size = len(design.parameters), len(design.y)
    unknowns, levels = (
        sum(term.z.shape[1] for term in design.terms),
        max((t.structure.size for t in design.terms), default=0),
    )
    needed = 8 * ((2 * count + 4) * size**2 + 3 * levels**2 + 3 * size * len(design.fixed_names))
    needed += 8 * (task == "blup") * unknowns * (2 * unknowns + 2 * size)
    seconds = _CUBES[task] * (count / 2 if task == "minque" else 1) * size**3 / _FLOPS
    if needed > available_bytes() or seconds > _PATIENCE:
        cost = size_text(needed) if needed > available_bytes() else f"{seconds / 60:,.0f} minutes"
        raise ModelError(f"too large for dense, so not tried: it would take about {cost}")

    def run() -> tuple[Vector, str | None]:
        with all_threads():
            if task == "reml":
                found = estimators.reml(*matrices(model), theta)
                return found.theta, None if found.converged else "did not converge"
            if task == "minque":
                return estimators.minque(*matrices(model), theta), None
            assert theta is not None
            each, layout = design.parameters.matrices(theta), model._layout
            blocks = (
                np.kron(t.structure.times(np.eye(t.structure.size)), g)
                for t, g in zip(design.terms, each, strict=False)
            )
            r, z = (
                design.residual.covariance(each[len(design.terms) :]).tocsr().toarray(),
                layout.matrix()[:, layout.basis.rank :],
            )
            solution = gls.blup(
                design.y, layout.fixed_matrix().toarray(), z, block_diag(np.empty((0, 0)), *blocks), r, pev=False
            )
        return solution.u + design.group_effects(layout.basis.back @ solution.beta[:, None])[:, 0], None

    return run
