"""One run of a built model: choose the solver, estimate, assemble and save."""

import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mme.equations.layout import Layout
from mme.equations.selection import SolverNeeds, Solvers
from mme.equations.system import Equations
from mme.errors import ModelError
from mme.inference.reparameterised import Source, genomics_of
from mme.inference.warm_start import warm_start
from mme.io.folders import claimed
from mme.mpi import collectives
from mme.options import Options, input_files
from mme.results import files
from mme.results.assembly import Assembly, Requests
from mme.results.checkpoint import NAME as CHECKPOINT
from mme.results.checkpoint import Checkpoint
from mme.results.content import Content
from mme.results.fit import Fit, load
from mme.runtime.journal import Journal, note, progress, stage
from mme.runtime.memory import peak_megabytes
from mme.runtime.session import start_libraries
from mme.variance.estimate import Estimate
from mme.variance.given_variances import completed, given_values
from mme.variance.methods import ITERATIVE, Task


@dataclass(frozen=True)
class BuiltModel:
    """A model that is ready to be solved."""

    source: Source
    solvers: Solvers
    pandas: bool = False
    inputs: tuple[str, ...] = ()  # the files that it was read from
    beside: Callable[[Content, Path], None] | None = None  # writes further files with the results

    @property
    def layout(self) -> Layout:
        return self.solvers.layout


def evaluate(
    built: BuiltModel, options: Options, estimating: bool, journal: Journal, found: Estimate | None = None
) -> Fit:
    """`found` is an estimate that was made elsewhere."""
    built = replace(built, inputs=(*built.inputs, *run_inputs(options)))
    names = files.result_files(options, genomic=bool(genomics_of(built.source)))
    if estimating and options.method in ITERATIVE:
        names.append(CHECKPOINT)
    with claimed_out(options, names, built.inputs) as out:
        return _evaluate(built, options, estimating, journal, found, out)


def _evaluate(
    built: BuiltModel, options: Options, estimating: bool, journal: Journal, found: Estimate | None, out: Path | None
) -> Fit:
    layout = built.layout
    parameters, task, checkpoint = layout.design.parameters, None, None
    if estimating:
        task = Task.of(layout, options)
        checkpoint = Checkpoint(out, layout.design, task) if out and options.method in ITERATIVE else None
    else:
        estimate = found or Estimate(
            "blup", completed(parameters, given_values(parameters, *options.given), None, "BLUP")
        )
    requests = Requests.of(layout, built.source, options)
    equations, reason = built.solvers.choose(need_of(options, estimating))
    if options.warm_start is not None:
        _start_warm(equations, options.warm_start)
    if task:
        estimate = _estimate(equations, task, checkpoint)
    summary, tables = Assembly(equations, estimate, requests, options).of(equations)
    fit = finished(built, summary | {"solver_reason": reason}, tables, requests, journal, estimate, task)
    if out is not None:
        progress(f"Writing {out}")
        files.save(fit._content, out, options.format, built.beside and partial(built.beside, fit._content))
    if checkpoint and estimate.converged:
        checkpoint.remove()
    if options.report:
        progress("Writing the report")
        fit.report(out)
    return fit


def finished(
    built: BuiltModel,
    summary: dict[str, Any],
    tables: dict[str, Any],
    requests: Requests,
    journal: Journal,
    estimate: Estimate,
    task: Task | None = None,
) -> Fit:
    """Add the record of the run to its results."""
    if collectives.divided():
        notes, peaks, sent = zip(
            *collectives.gathered((journal.notes, peak_megabytes(), collectives.bytes_sent() / 1e6)), strict=True
        )
        for message in (message for own in notes for message in own):
            note(message)
        summary = summary | {"mpi": {"ranks": collectives.count(), "peak_memory_mb": peaks, "sent_mb": sent}}
    if genomics := genomics_of(built.source):
        summary, tables = summary | {"genotypes": genomics.summary}, tables | {"quality": genomics.dropped}
    summary = summary | {
        "format_version": files.version_of(built.source),
        "formulas": built.source.formulas,
        "restrictions": {"R": task.restrictions.matrix if task else [], "c": task.restrictions.values if task else []},
        "warnings": [str(message) for message in journal.notes],
        "seconds": {name: round(value, 3) for name, value in journal.seconds.items()},
        "peak_memory_mb": peak_megabytes(),
    }
    rows = requests.constraints.rows
    return Fit(
        Content(files.plain(summary), tables, estimate.covariance, rows, built.source, built.pandas, built.inputs)
    )


def need_of(options: Options, estimating: bool) -> SolverNeeds:
    insisting = ("reliability",) if options.solver == "pcg" else ("traces", "reliability")
    exact = [f"--{name} exact" for name in insisting if getattr(options, name) == "exact"]
    inverse = options.reliability in ("auto", "exact") or (estimating and options.traces != "stochastic")
    return SolverNeeds(options.solver, estimating, inverse, next(iter(exact), None), options.tolerance)


def _start_warm(equations: Equations, earlier: Any) -> None:
    if equations.direct or equations.layout.is_factored:
        note(f"{'The direct solver needs' if equations.direct else 'geno() takes'} no warm start, so it is not used.")
        return
    with stage("warm start", "Reading the warm start"):
        earlier = earlier if isinstance(earlier, Fit) else load(earlier)
        equations.guess = warm_start(equations, earlier._content.tables["random"])


def _estimate(equations: Equations, task: Task, checkpoint: Checkpoint | None) -> Estimate:
    resumed = checkpoint.read() if checkpoint and task.options.resume else None
    try:
        return task.estimate(equations, resumed, checkpoint.write if checkpoint else None)
    except ModelError:
        if checkpoint and checkpoint.written:  # a model that cannot be fitted leaves nothing behind
            checkpoint.remove()
        raise


def run_inputs(options: Options) -> tuple[str, ...]:
    """Return the files that a run reads beside those of its model."""
    responses = options.responses
    named = responses if isinstance(responses, list | tuple) else [responses]
    paths = [os.path.expanduser(name) for name in named if isinstance(name, str | os.PathLike)]
    return (*input_files(vars(options)), *(os.path.abspath(path) for path in paths if os.path.isfile(path)))


def claimed_out(
    options: Options, names: Iterable[str], inputs: Iterable[object]
) -> AbstractContextManager[Path | None]:
    """Hold a run's `out`, if it has one, for writing the files `names`."""
    start_libraries(options.threads)  # telling who wrote a file may be Polars' first work
    return claimed(options.out, names, (*inputs, *run_inputs(options)), options.overwrite)
