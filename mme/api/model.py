"""`Model`, and the functions that build one and run it once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from mme.api.evaluation import BuiltModel, claimed_out, evaluate, need_of
from mme.api.many import evaluate_many
from mme.api.responses import Responses, response_headings
from mme.arrays import Mask
from mme.equations.layout import Layout
from mme.equations.selection import SolverNeeds, Solvers
from mme.inference.constraints import constraints_for
from mme.inference.functions import read_functions
from mme.inference.operator import ModelInverse
from mme.inference.reparameterised import Reparameterised, Source
from mme.io.folders import staged, write_table
from mme.io.missing import missing_texts
from mme.io.tables import headings_read, is_pandas, to_pandas
from mme.model.design import Design
from mme.model.sources.formulas import FormulaSource
from mme.model.sources.matrices import MatrixSource
from mme.options import (
    BLUP_OPTIONS,
    COMPARE_OPTIONS,
    MANY_OPTIONS,
    MODEL_OPTIONS,
    SYSTEM_OPTIONS,
    ModelOptions,
    Options,
    input_files,
)
from mme.results import comparison
from mme.results.collection import Fits
from mme.results.files import result_files
from mme.results.fit import Fit
from mme.results.inverse import SharedInverse
from mme.runtime.journal import Journal
from mme.runtime.session import in_turn, worded, working
from mme.variance.given_variances import completed, given_values
from mme.variance.methods import Task
from mme.variance.minque import MinqueSystem, minque_system


class Model:
    """A mixed model, built and analysed once, to be fitted or solved any number of times. Threads take turns at it.

    `formula` is text, or a list with one for each trait. `records` and `pedigree` are paths, or pandas, Polars or
    Arrow tables. The options are those of the command: pedigree, groups, group_years, random_groups, inbreeding,
    matrix, inverse, diagonal, weights, residual_by, missing, drop_incomplete, threads and quiet; and for genomic terms
    genotypes, qc, call_rate, min_maf, max_conflicts, duplicates, blend, tuning and core.
    """

    def __init__(self, formula: str | Sequence[str], records: Any, **options: Any) -> None:
        own, rest = split_options(options)
        with working(Options.checked(rest, (*MODEL_OPTIONS, "threads", "quiet"))) as journal:
            self._set_up(*FormulaSource.read(formula, records, ModelOptions(**own)), journal)
        self._pandas, self._records = is_pandas(records), records
        self._inputs = input_files({"records": records, **own})

    def _set_up(self, source: Source, design: Design, journal: Journal) -> None:
        self._source, self._solvers, self._journal = source, Solvers(Layout(design)), journal
        self._layout, self._pandas, self._inputs = self._solvers.layout, False, tuple[str, ...]()
        self._records = None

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
        with worded():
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

    def blup_many(self, Y: Any = None, variances: Any = None, **options: Any) -> Fits:
        """Give BLUE and BLUP for many responses, for many sets of variances, or for each pair of them.

        `Y` is an array or a table with a row for each row of the records, or names of the records' columns, which may
        hold `*`; None keeps the formula's response. `variances` is one set, or a list of sets. With `out`, each
        result goes to a folder of its own as it is found, and none is held in memory.
        """
        checked = Options.checked({"responses": Y, "variances": variances} | _given(options), MANY_OPTIONS)
        with in_turn(self), working(checked, self._next_journal()) as journal:
            responses = (
                None if checked.responses is None else Responses.of(checked.responses, self._built, self._records)
            )
            return evaluate_many(self._built, responses, checked, journal)

    def estimable(self, functions: Any) -> Mask:
        """Tell which functions of β are estimable: text, a list of texts, or a matrix K with a column for each."""
        with in_turn(self), worded():
            return read_functions(self._layout.design, functions).estimable(self._layout.basis.null)

    def reparameterise(self, functions: Any) -> "Model":
        """Return the model of full rank whose fixed effects are these independent estimable functions."""
        with in_turn(self), worded():
            source = Reparameterised.checked(self._source, self._layout, functions)
        model = self._of(source, Journal(notes=list(self._journal.notes)))
        model._pandas, model._inputs, model._records = self._pandas, self._inputs, self._records
        return model

    def ginverse(self, variances: Any, kind: str = "zeroed", M: Any = None) -> ModelInverse:
        """Return a g-inverse of the coefficient matrix at given variances, as an operator."""
        options, parameters = Options.checked({"ginverse": kind}), self._layout.design.parameters
        theta = completed(parameters, given_values(parameters, variances), None, "The g-inverse")
        with in_turn(self), working(options):
            return SharedInverse(
                self,
                self._solvers.choose(SolverNeeds(inverse=False, many=True))[0],
                theta,
                constraints_for(self._layout, kind, M),
                kind,
            )

    def minque_system(self, prior: Any, **options: Any) -> MinqueSystem:
        """Return S and q at a prior, which is given as `blup` takes variances and may hold zeros."""
        checked = Options.checked({"method": "minque", "variances": prior, **options}, only=SYSTEM_OPTIONS)
        with in_turn(self), working(checked):
            task, equations = Task.of(self._layout, checked), self._solvers.choose(need_of(checked, True))[0]
            return replace(
                minque_system(equations, task.given, task.probes(equations, task.given)), _pandas=self._pandas
            )

    def compare(self, **options: Any) -> Any:
        """Return a table of every estimator that applies, with the reason for each that does not."""
        checked = Options.checked(options, only=COMPARE_OPTIONS)
        names = [f"compare.{checked.format}"]
        with in_turn(self), working(checked), claimed_out(checked, names, self._inputs) as out:
            equations = self._solvers.choose(need_of(checked, True))[0]
            table = comparison.compare(self._layout, checked, equations)
            if out is not None:
                with staged(out) as scratch:
                    write_table(table, scratch, "compare", checked.format)
        return to_pandas(table) if self._pandas else table

    def _run(self, options: Options, estimating: bool) -> Fit:
        with in_turn(self), working(options, self._next_journal()) as journal:
            return evaluate(self._built, options, estimating, journal)

    def _next_journal(self) -> Journal:
        """Building the model is counted, in time and in progress, with the first run."""
        built, self._journal = self._journal, Journal(notes=self._journal.notes)
        journal = Journal(notes=list(built.notes), seconds=built.seconds)
        journal.started -= sum(built.seconds.values())
        return journal

    @property
    def _built(self) -> BuiltModel:
        return BuiltModel(self._source, self._solvers, self._pandas, self._inputs)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options of the model, and those of the run."""
    own = {name: value for name, value in options.items() if name in MODEL_OPTIONS and value is not None}
    return own, {name: value for name, value in options.items() if name not in MODEL_OPTIONS}


def _run_once(
    method: Callable[..., Any], formula: Any, records: Any, options: dict[str, Any], only: Sequence[str] | None
) -> Any:
    """Check the run's options before the model is built, then build it and run."""
    own, rest = split_options(options)
    checked = Options.checked(rest, only)
    if method is Model.compare:
        names = [f"compare.{checked.format}"]
    elif method is Model.blup_many:
        names = [f"runs.{checked.format}"]
    else:
        names = result_files(checked)
    with claimed_out(checked, names, input_files({"records": records, **own})):
        own["missing"] = missing_texts(ModelOptions(**own).missing)  # checked for its type, and read once
        with headings_read(response_headings(checked.responses, own["missing"])):
            model = Model(formula, records, threads=checked.threads, quiet=checked.quiet, **own)
        return method(model, **rest)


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


def blup_many(formula: str | Sequence[str], records: Any, Y: Any = None, variances: Any = None, **options: Any) -> Fits:
    """Give BLUE and BLUP for many responses or sets of variances: see `Model.blup_many`.

    >>> fits = mme.blup_many("y1 ~ C(hys) + (1|ped(id))", records, ["y1", "y2"], variances, pedigree=pedigree)
    """
    given = {"responses": Y, "variances": variances} | _given(options)
    return _run_once(Model.blup_many, formula, records, given, MANY_OPTIONS)


def compare(formula: str | Sequence[str], records: Any, **options: Any) -> Any:
    """Return a table of every estimator side by side. The options are those of `Model` and of `mme compare`."""
    return _run_once(Model.compare, formula, records, options, COMPARE_OPTIONS)
