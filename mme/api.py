"""`Model`, `fit` and `blup`: the stages joined up."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mme.equations.choice import Need, Solvers
from mme.equations.layout import Layout
from mme.equations.system import Equations
from mme.errors import ModelError
from mme.inference.constraints import constraints_for
from mme.inference.functions import read_functions
from mme.inference.operator import ModelInverse
from mme.inference.reparameterised import Reparameterised, Source
from mme.inference.warm_start import warm_start
from mme.io.folders import check_spared, check_writable, staged, write_table
from mme.io.tables import is_pandas, to_pandas
from mme.journal import Journal, note, progress, stage
from mme.kernels import Mask
from mme.memory import peak_megabytes
from mme.model.design import Design
from mme.model.matrices import MatrixSource
from mme.model.sources import FormulaSource
from mme.options import BLUP_OPTIONS, COMPARE_OPTIONS, MODEL_OPTIONS, SYSTEM_OPTIONS, ModelOptions, Options
from mme.results import comparison, files
from mme.results.assembly import Requests, assemble
from mme.results.checkpoint import Checkpoint
from mme.results.content import Content
from mme.results.fit import Fit, load
from mme.running import working
from mme.variance.estimate import Estimate
from mme.variance.given import completed, given_values
from mme.variance.methods import ITERATIVE, Task
from mme.variance.minque import MinqueSystem, minque_system


class Model:
    """A mixed model, built and analysed once, to be fitted or solved any number of times.

    `formula` is text, or a list with one for each trait. `records` and `pedigree` are paths, or pandas, Polars or
    Arrow tables. The options are those of the command: pedigree, groups, group_years, random_groups, inbreeding,
    matrix, inverse, diagonal, weights, residual_by, missing, drop_incomplete, threads and quiet.
    """

    def __init__(self, formula: str | Sequence[str], records: Any, **options: Any) -> None:
        own, rest = _split(options)
        with working(Options.checked(rest, (*MODEL_OPTIONS, "threads", "quiet"))) as journal:
            self._set_up(*FormulaSource.read(formula, records, ModelOptions(**own)), journal)
        self._pandas = is_pandas(records)
        self._inputs = tuple(
            os.path.abspath(path) for path in (records, own.get("pedigree")) if isinstance(path, str | os.PathLike)
        )

    def _set_up(self, source: Source, design: Design, journal: Journal) -> None:
        self._source, self._solvers, self._journal = source, Solvers(Layout(design)), journal
        self._layout, self._pandas, self._inputs = self._solvers.layout, False, ()

    @classmethod
    def _of(cls, source: Source, journal: Journal) -> "Model":
        model = cls.__new__(cls)
        with working(Options(), journal):
            model._set_up(source, source.design(), journal)
        return model

    @classmethod
    def from_matrices(
        cls,
        y: Any,
        X: Any,
        Z: Any = None,
        inverses: Any = None,
        *,
        names: Sequence[str] | None = None,
        weights: Any = None,
    ) -> "Model":
        """Build y = Xβ + Σ Zᵢuᵢ + e from NumPy or SciPy sparse arrays. `inverses` holds each term's K⁻¹, or None for I.

        The terms are called Z1, Z2, … unless `names` are given, and the fixed effects X[1], X[2], ….
        """
        return cls._of(MatrixSource.checked(y, X, Z, inverses, names, weights), Journal())

    def __repr__(self) -> str:
        formulas = "; ".join(self._source.formulas) or "from matrices"
        return f"<Model {formulas}: {self._layout.design.records_used:,} records, {self._layout.size:,} equations>"

    @property
    def parameters(self) -> list[str]:
        """The names of the variance components, in the order of `varcorr()`."""
        return list(self._layout.design.parameters.names)

    @property
    def rank(self) -> int:
        """The rank of X."""
        return self._layout.basis.rank

    def fit(self, method: str | None = None, **options: Any) -> Fit:
        """Estimate the variances, then give BLUE and BLUP. The options are those of `mme fit`."""
        return self._run(Options.checked({"method": method, **options}), estimating=True)

    def blup(self, variances: Any = None, **options: Any) -> Fit:
        """Give BLUE and BLUP at given variances: a dict by term, a variances.csv or its table, or an earlier fit."""
        return self._run(Options.checked({"variances": variances, **options}, BLUP_OPTIONS), estimating=False)

    def estimable(self, functions: Any) -> Mask:
        """Tell which functions of β are estimable: text, a list of texts, or a matrix K with a column for each."""
        return read_functions(self._layout.design, functions).estimable(self._layout.basis.null)

    def reparameterise(self, functions: Any) -> "Model":
        """Return the model of full rank whose fixed effects are these independent estimable functions."""
        source = Reparameterised.checked(self._source, self._layout, functions)
        model = self._of(source, Journal(notes=list(self._journal.notes)))
        model._pandas, model._inputs = self._pandas, self._inputs
        return model

    def ginverse(self, variances: Any, kind: str = "zeroed", M: Any = None) -> ModelInverse:
        """Return a g-inverse of the coefficient matrix at given variances, as an operator."""
        options, parameters = Options.checked({"ginverse": kind}), self._layout.design.parameters
        theta = completed(parameters, given_values(parameters, variances), None, "The g-inverse")
        with working(options):
            return ModelInverse(
                self._solvers.choose(Need(inverse=False, estimating=True))[0],
                theta,
                constraints_for(self._layout, kind, M),
                kind,
            )

    def minque_system(self, prior: Any, **options: Any) -> MinqueSystem:
        """Return S and q at a prior, which is given as `blup` takes variances and may hold zeros."""
        checked = Options.checked({"method": "minque", "variances": prior, **options}, only=SYSTEM_OPTIONS)
        with working(checked):
            task, equations = Task.of(self._layout, checked), self._solvers.choose(_need(checked, True))[0]
            return replace(
                minque_system(equations, task.given, task.probes(equations, task.given)), _pandas=self._pandas
            )

    def compare(self, **options: Any) -> Any:
        """Return a table of every estimator that applies, with the reason for each that does not."""
        checked = Options.checked(options, only=COMPARE_OPTIONS)
        out = _checked_out(checked, self._inputs)
        with working(checked):
            equations = self._solvers.choose(_need(checked, True))[0]
            table = comparison.compare(self._layout, checked, equations)
        if out is not None:
            with staged(out) as scratch:
                write_table(table, scratch, "compare", checked.format)
        return to_pandas(table) if self._pandas else table

    def _run(self, options: Options, estimating: bool) -> Fit:
        out, layout, built = _checked_out(options, self._inputs), self._layout, self._journal
        # Building the model is counted, in time and in progress, with the first run.
        self._journal, journal = Journal(notes=built.notes), Journal(notes=list(built.notes), seconds=built.seconds)
        journal.started -= sum(built.seconds.values())
        with working(options, journal):
            parameters, task, checkpoint = layout.design.parameters, None, None
            if estimating:
                task = Task.of(layout, options)
                checkpoint = Checkpoint(out, layout.design, task) if out and options.method in ITERATIVE else None
            else:
                estimate = Estimate(
                    "blup", completed(parameters, given_values(parameters, *options.given), None, "BLUP")
                )
            requests = Requests.of(layout, self._source, options)
            equations, reason = self._solvers.choose(_need(options, estimating))
            if options.warm_start is not None:
                _start_warm(equations, options.warm_start)
            if task:
                estimate = _estimate(equations, task, checkpoint)
            summary, tables = assemble(equations, estimate, requests, options)
            summary |= {
                "formulas": self._source.formulas,
                "solver_reason": reason,
                "restrictions": {
                    "R": task.restrictions.matrix if task else [],
                    "c": task.restrictions.values if task else [],
                },
                "warnings": journal.notes,
                "seconds": {name: round(value, 3) for name, value in journal.seconds.items()},
                "peak_memory_mb": peak_megabytes(),
            }
            rows = requests.constraints.rows
            fit = Fit(
                Content(
                    files.plain(summary), tables, estimate.covariance, rows, self._source, self._pandas, self._inputs
                )
            )
            if out is not None:
                progress(f"Writing {out}")
                fit.save(out, options.format)
            if checkpoint and estimate.converged:
                checkpoint.remove()
        return fit


def _need(options: Options, estimating: bool) -> Need:
    insisting = ("reliability",) if options.solver == "pcg" else ("traces", "reliability")
    exact = [f"--{name} exact" for name in insisting if getattr(options, name) == "exact"]
    inverse = options.reliability in ("auto", "exact") or (estimating and options.traces != "stochastic")
    return Need(options.solver, estimating, inverse, next(iter(exact), None), options.tolerance)


def _start_warm(equations: Equations, earlier: Any) -> None:
    if equations.direct:
        note("The direct solver needs no warm start, so it is not used.")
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


def _checked_out(options: Options, inputs: Iterable[object]) -> Path | None:
    if options.out is None:
        return None
    out = Path(options.out).expanduser()
    check_writable(out)
    check_spared(out, files.FILES, inputs)
    return out


def _split(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options of the model, and those of the run."""
    own = {name: value for name, value in options.items() if name in MODEL_OPTIONS and value is not None}
    return own, {name: value for name, value in options.items() if name not in MODEL_OPTIONS}


def _run_once(
    method: Callable[..., Any], formula: Any, records: Any, options: dict[str, Any], only: Sequence[str] | None
) -> Any:
    """Check the run's options before the model is built, then build it and run."""
    own, rest = _split(options)
    checked = Options.checked(rest, only)
    _checked_out(checked, (records, own.get("pedigree")))
    return method(Model(formula, records, threads=checked.threads, quiet=checked.quiet, **own), **rest)


def fit(formula: str | Sequence[str], records: Any, **options: Any) -> Fit:
    """Estimate the variances, then give BLUE and BLUP. The options are those of `Model` and of `mme fit`.

    >>> fit = mme.fit("milk ~ C(lact) + (1|id) + (1|ped(id))", records, pedigree=pedigree)
    """
    return _run_once(Model.fit, formula, records, options, None)


def blup(formula: str | Sequence[str], records: Any, variances: Any = None, **options: Any) -> Fit:
    """Give BLUE and BLUP at given variances. The options are those of `Model` and of `mme blup`.

    >>> fit = mme.blup("y ~ C(hys) + (1|ped(id))", records, {"ped(id)": 30, "residual": 70}, pedigree=pedigree)
    """
    return _run_once(Model.blup, formula, records, {"variances": variances, **options}, BLUP_OPTIONS)


def compare(formula: str | Sequence[str], records: Any, **options: Any) -> Any:
    """Return a table of every estimator side by side. The options are those of `Model` and of `mme compare`."""
    return _run_once(Model.compare, formula, records, options, COMPARE_OPTIONS)
