"""One run of a built model: choose the solver, estimate, assemble and save."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mme.arrays import Matrix
from mme.equations.layout import Layout
from mme.equations.selection import SolverNeeds, Solvers
from mme.equations.system import Equations
from mme.errors import ModelError
from mme.families.solution import joint_mode, laplace_maximum
from mme.families.variances import check_inference, laplace_task, theta_for_blup
from mme.inference.reparameterised import Source, genomics_of, group_model_of, records_of
from mme.inference.warm_start import warm_start
from mme.io.folders import claimed
from mme.model.sources.outcomes import hint_at_families
from mme.mpi import collectives
from mme.options import Options, input_files
from mme.options.catalogue import RUN_OPTIONS
from mme.results import files
from mme.results.assembly import Assembly, Requests
from mme.results.checkpoint import NAME as CHECKPOINT
from mme.results.checkpoint import Checkpoint, SolveCheckpoint, remove_solve
from mme.results.content import ERRORS_TABLE, Content
from mme.results.fit import Fit, load
from mme.results.generalised import GeneralisedAssembly
from mme.results.trials import information_criteria
from mme.runtime.journal import Journal, note, progress, stage
from mme.runtime.memory import peak_megabytes
from mme.runtime.session import start_libraries
from mme.variance.estimate import Estimate
from mme.variance.estimators import ESTIMATORS
from mme.variance.given_variances import given_values
from mme.variance.methods import Task


@dataclass(frozen=True)
class BuiltModel:
    """A model that is ready to be solved."""

    source: Source
    solvers: Solvers
    pandas: bool = False  # whether tables are returned as pandas'
    inputs: tuple[str, ...] = ()  # the files that it was read from
    beside: Callable[[Content, Path], None] | None = None  # writes further files with the results

    @property
    def layout(self) -> Layout:
        return self.solvers.layout


def evaluate(
    built: BuiltModel, options: Options, estimating: bool, journal: Journal, estimate: Estimate | None = None
) -> Fit:
    """Run a model, and save the results if there is an `out`.

    Unless it is `estimating`, the variances are those of an `estimate` that was made elsewhere, or else the options'.
    """
    built = replace(built, inputs=(*built.inputs, *run_inputs(options)))
    design = built.layout.design
    if not design.outcome and records_of(built.source) is not None:
        hint_at_families(design)
    with claimed_out(options, _files_written(built, options, estimating), built.inputs) as out:
        if design.outcome:
            fit = generalised_fit(built, options, estimating, journal, estimate)
            _save(fit, built, options, out)
        else:
            fit = _linear_fit(built, options, estimating, journal, estimate, out)
        if options.report:
            progress("Writing the report")
            fit.report(out)
        return fit


def _files_written(built: BuiltModel, options: Options, estimating: bool) -> list[str]:
    names = files.result_files(options, genomic=bool(genomics_of(built.source)))
    group_model = group_model_of(built.source)
    if group_model and group_model.gamma is not None:
        names.append(f"gamma.{options.format}")
    if estimating and ESTIMATORS[options.method].is_iterative:
        names.append(CHECKPOINT)
    if built.layout.design.outcome:
        names.append(f"{ERRORS_TABLE}.{options.format}")
    return names


def _linear_fit(
    built: BuiltModel, options: Options, estimating: bool, journal: Journal, estimate: Estimate | None, out: Path | None
) -> Fit:
    """Run a model whose traits are all linear, and save it, with checkpoints on the way."""
    # All that the user gave is read before the solver is set up, so that a fault in it is met at once.
    task = Task.of(built.layout, options) if estimating else None
    checkpoint = None
    if task and out and ESTIMATORS[options.method].is_iterative:
        checkpoint = Checkpoint(out, built.layout.design, task)
    if task is None and estimate is None:
        estimate = _given_estimate(built, options)
    requests = Requests.of(built.layout, built.source, options)

    equations, reason = built.solvers.choose(solver_needs(options, estimating))
    if options.warm_start is not None:
        _start_warm(equations, options.warm_start)
    if task:
        estimate = _estimate(equations, task, checkpoint)
    assert estimate is not None
    assembly = Assembly(equations, estimate, requests, options)
    if out is not None and task is None:
        _solve_with_checkpoints(equations, out, options.resume)
    summary, tables = assembly.of(equations)
    fit = finished(built, summary | {"solver_reason": reason}, tables, requests, journal, estimate, task)

    _save(fit, built, options, out)
    if checkpoint and estimate.converged:
        checkpoint.remove()
    if out is not None and equations.converged:
        remove_solve(out)
    return fit


def generalised_fit(
    built: BuiltModel, options: Options, estimating: bool, journal: Journal, estimate: Estimate | None = None
) -> Fit:
    """Run a model with a trait that is scored in classes or counted."""
    design = built.layout.design
    assert design.outcome
    check_inference(design.outcome.family, options.df, options.profile)
    task = laplace_task(design, options) if estimating else None
    if task is None and estimate is None:
        estimate = _given_estimate(built, options)
    requests = Requests.of(built.layout, built.source, options)
    if options.resume:
        note("A model with a --family keeps no checkpoint, so --resume is not used.")

    equations, reason = built.solvers.choose(solver_needs(options, estimating))
    start = None
    if options.warm_start is not None:
        start = partial(_warm_guess, earlier=options.warm_start)
    if task:
        solution = laplace_maximum(equations, design, task, start)
    else:
        assert estimate is not None
        solution = joint_mode(equations, design, estimate, start)
    summary, tables = GeneralisedAssembly(solution, requests, options).results()
    return finished(built, summary | {"solver_reason": reason}, tables, requests, journal, solution.estimate, task)


def _save(fit: Fit, built: BuiltModel, options: Options, out: Path | None) -> None:
    if out is not None:
        progress(f"Writing {out}")
        write_beside = partial(built.beside, fit._content) if built.beside else None
        files.save(fit._to_save(options.save_genotypes), out, options.format, write_beside)


def _given_estimate(built: BuiltModel, options: Options) -> Estimate:
    design = built.layout.design
    return Estimate("blup", theta_for_blup(design, given_values(design.parameters, *options.given)))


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
        summary = summary | {"mpi": _gather_ranks(journal)}
    if genomics := genomics_of(built.source):
        summary = summary | {"genotypes": genomics.summary}
        tables = tables | {"quality": genomics.dropped}
    if group_model := group_model_of(built.source):
        summary = summary | {"groups": group_model.summary}
        if group_model.gamma is not None:
            tables = tables | {"gamma": group_model.gamma_table()}
    summary = summary | {
        "formulas": built.source.formulas,
        "restrictions": {"R": task.restrictions.matrix if task else [], "c": task.restrictions.values if task else []},
        "warnings": [str(message) for message in journal.notes],
        "seconds": {name: round(value, 3) for name, value in journal.seconds.items()},
        "peak_memory_mb": peak_megabytes(),
    }
    if "structures" in summary:
        summary |= information_criteria(summary, built.layout.design.observations)
    rows = requests.constraints.rows
    return Fit(
        Content(files.plain(summary), tables, estimate.covariance, rows, built.source, built.pandas, built.inputs)
    )


def _gather_ranks(journal: Journal) -> dict[str, Any]:
    """Take in the notes of every MPI rank, and return the ranks' use of memory and of the network."""
    reports = collectives.gathered((journal.notes, peak_megabytes(), collectives.bytes_sent() / 1e6))
    notes_by_rank, peaks, sent = zip(*reports, strict=True)
    for notes in notes_by_rank:
        for message in notes:
            note(message)
    return {"ranks": collectives.count(), "peak_memory_mb": peaks, "sent_mb": sent}


def solver_needs(options: Options, estimating: bool) -> SolverNeeds:
    """Return what a run asks of its solver."""
    insisting = None  # the option that only the direct solver can meet
    if options.traces == "exact" and options.solver != "pcg":
        insisting = "--traces exact"
    elif options.reliability == "exact":
        insisting = "--reliability exact"
    elif options.profile:
        insisting = "--profile"
    wants_inverse = options.reliability in ("auto", "exact") or (estimating and options.traces != "stochastic")
    return SolverNeeds(options.solver, estimating, wants_inverse, insisting, options.tolerance, options.gwas)


def _term_with_root(equations: Equations) -> str:
    """Return the name of a term whose unknowns are not its levels, as those of geno() are not."""
    return next(term.name for term in equations.design.terms if term.structure.root)


def _start_warm(equations: Equations, earlier: Any) -> None:
    if equations.direct or equations.layout.is_factored:
        subject = "The direct solver needs" if equations.direct else f"{_term_with_root(equations)} takes"
        note(f"{subject} no warm start, so it is not used.")
        return
    with stage("warm start", "Reading the warm start"):
        fit = earlier if isinstance(earlier, Fit) else load(earlier)
        equations.guess = warm_start(equations, fit._content.solved_effects(), fit._content.tables.get("markers"))


def _warm_guess(equations: Equations, earlier: Any) -> Matrix | None:
    _start_warm(equations, earlier)
    return equations.guess


def _estimate(equations: Equations, task: Task, checkpoint: Checkpoint | None) -> Estimate:
    resumed = checkpoint.read() if checkpoint and task.options.resume else None
    try:
        return task.estimate(equations, resumed, checkpoint.write if checkpoint else None)
    except ModelError:
        if checkpoint and checkpoint.written:  # a model that cannot be fitted leaves nothing behind
            checkpoint.remove()
        raise


def _solve_with_checkpoints(equations: Equations, out: Path, resume: bool) -> None:
    """Make the main solve, on equations that are at their variances. The solves for checks and errors save nothing."""
    solver = equations.iterative
    if solver is None or equations.layout.is_factored:
        if resume:
            subject = _term_with_root(equations) if solver else "The direct solver"
            note(f"{subject} keeps no checkpoint, so --resume is not used.")
        return
    checkpoint = SolveCheckpoint(out, equations)
    with stage("solve"):
        resumed = checkpoint.read() if resume else None
        if resumed is not None:
            equations.guess = resumed
            del resumed  # so that it is freed when the solution takes its place
        solver.checkpoint = checkpoint.write_if_due
        try:
            equations.solution  # noqa: B018  (it is kept)
        finally:
            solver.checkpoint = None


def run_inputs(options: Options) -> tuple[str, ...]:
    """Return the files that a run reads beside those of its model."""
    return input_files({name: getattr(options, name) for name in RUN_OPTIONS})


def claimed_out(
    options: Options, names: Iterable[str], inputs: Iterable[object]
) -> AbstractContextManager[Path | None]:
    """Hold a run's `out`, if it has one, for writing the files `names`."""
    start_libraries(options.threads)  # telling who wrote a file may be Polars' first work
    return claimed(options.out, names, (*inputs, *run_inputs(options)), options.overwrite)
