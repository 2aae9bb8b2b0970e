"""The result object."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, wraps
from pathlib import Path
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Mask, Matrix, Vector
from mme.equations.layout import Layout
from mme.equations.selection import SolverNeeds, Solvers
from mme.equations.system import Equations
from mme.errors import InputError, suggestion
from mme.inference import prediction
from mme.inference.combinations import Combination, Points, along_curve, combination_table, curve_table, read_indices
from mme.inference.contrasts import Tester, quantile
from mme.inference.derived import Function, derived
from mme.inference.effects import term_index
from mme.inference.functions import read_functions
from mme.inference.markers import predicted
from mme.inference.means import mean_functions
from mme.inference.operator import ModelInverse
from mme.inference.reliability import error_covariances
from mme.inference.reparameterised import genomics_of, original, records_of
from mme.inference.satterthwaite import parameter_covariance
from mme.inference.wald import hypothesis_test, term_tests
from mme.io.folders import claimed, write_text
from mme.io.genotypes.files import read_genotypes
from mme.io.tables import to_pandas
from mme.linalg.ginverse import Constraints
from mme.model.design import Design
from mme.model.sources.formulas import FormulaSource
from mme.options import texts
from mme.results import files, pickling
from mme.results.content import Content
from mme.results.inverse import SharedInverse
from mme.results.report import page
from mme.results.report.facts import Facts
from mme.results.summary import Text, summarise
from mme.runtime.journal import Journal
from mme.runtime.session import answering, worded
from mme.variance.estimate import Estimate, admissible

MAX_DENSE = 20_000  # rows of vcov()
_Method = TypeVar("_Method", bound=Callable[..., Any])


class _Rebuilt:
    """A fit's model, rebuilt from its data as far as a question needs."""

    def __init__(self, content: Content) -> None:
        self._content = content

    @cached_property
    def design(self) -> Design:
        with Journal(silent=True).open():
            design = self._content.source.design()
        sizes = [len(design.parameters), len(design.fixed_names), sum(term.z.shape[1] for term in design.terms)]
        if sizes != [len(self._content.tables[name]) for name in ("variances", "fixed", "random")]:
            raise InputError("The saved tables do not belong to the saved data. Restore the folder, or fit again.")
        return design

    @cached_property
    def estimate(self) -> Estimate:
        summary, theta = self._content.summary, self._content.tables["variances"]["estimate"].to_numpy()
        return Estimate(summary["method"], theta, self._content.covariance, traces=summary["traces"])

    @cached_property
    def usable(self) -> Estimate:
        return replace(self.estimate, theta=admissible(self.design.parameters, self.estimate.theta)[0])

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.design)

    @cached_property
    def equations(self) -> Equations:
        need = SolverNeeds("pcg" if self._content.summary["solver"] == "pcg" else "auto", inverse=False, many=True)
        equations = Solvers(self.layout).choose(need)[0]
        equations.set(self.usable.theta)
        return equations

    @cached_property
    def tester(self) -> Tester:
        return Tester(self.equations, parameter_covariance(self.equations, self.estimate))

    def inverse(self, kind: str) -> ModelInverse:
        basis, rows = self.layout.basis, self._content.constraints
        constraints = Constraints(basis.null, basis.zeroed, rows, ["that was saved"] * rows.shape[0])
        return SharedInverse(self, self.equations, self.usable.theta, constraints, kind)


# Kept beside the fits, not in them, so that a fit stays plain data.
_rebuilt: "WeakKeyDictionary[Fit, _Rebuilt]" = WeakKeyDictionary()


def _computes(method: _Method) -> _Method:
    """Mark a method that computes. Threads take turns at it, and the solver's notes are warnings."""

    @wraps(method)
    def guarded(fit: "Fit", *arguments: Any, **options: Any) -> Any:
        with answering(fit._model):
            return method(fit, *arguments, **options)

    return cast(_Method, guarded)


class Fit:
    """The immutable result of `fit` or `blup`. Tables come as pandas if pandas went in, else as Polars."""

    _content: Content

    def __init__(self, content: Content) -> None:
        object.__setattr__(self, "_content", content)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A fit cannot be changed.")

    def __getstate__(self) -> dict[str, Any]:
        return pickling.state_of(self._content)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Fit.__init__(self, pickling.content_of(state))

    def __repr__(self) -> str:
        return self.summary()

    @_computes
    def summary(self) -> Text:
        """Return the summary that the command prints."""
        return summarise(self._content)

    @_computes
    def _repr_html_(self) -> str:
        return page.display(self._content)

    @_computes
    def report(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> page.Report:
        """Return the report as HTML, and write it to `path`: a file, or a folder for report.html."""
        text = page.page(self._content)
        if path is not None:
            target = Path(path).expanduser()
            target = target / files.REPORT if target.is_dir() or not target.suffix else target
            # A run that is writing to the folder would be left with the report of an earlier one.
            with claimed(target.parent if target.name == files.REPORT else None):
                write_text(target, text, self._content.inputs, overwrite)
        return text

    @_computes
    def plots(self) -> dict[str, Any]:
        """Return the report's plots as Matplotlib figures, by name."""
        from mme.results.report.plots import figures

        return figures(Facts(self._content))

    @property
    def info(self) -> dict[str, Any]:
        """The content of summary.json."""
        return copy.deepcopy(self._content.summary)

    @property
    def converged(self) -> bool:
        return self._content.summary["converged"]

    @property
    def loglik(self) -> float | None:
        """The restricted log-likelihood, of which -2 times is lme4's REML criterion; for `ml`, the full one."""
        return self._content.summary["loglik"]

    @property
    def variances(self) -> dict[str, float]:
        """The variance components by name, as `blup` takes them."""
        return dict(zip(self._content.summary["parameters"], self._estimates("variances").tolist(), strict=True))

    def varcorr(self) -> Any:
        """Return the variance components, as in variances.csv."""
        return self._out(self._content.tables["variances"])

    @_computes
    def derived(self, functions: Any = None) -> Any:
        """Return heritabilities, repeatabilities, shares and correlations, or your own functions, with their s.e."""
        rows = self._content.summary["derived"]
        if own := [Function.read(self._model.design.parameters, text) for text in texts(functions)]:
            rows = derived(self._model.design, self._model.estimate, own)[-len(own) :]
        schema = {"name": pl.String, "term": pl.String, "trait": pl.String, "estimate": pl.Float64, "se": pl.Float64}
        return self._out(pl.DataFrame(rows, schema))

    def fixef(self) -> Any:
        """Return the BLUEs, as in fixed.csv."""
        return self._out(self._content.tables["fixed"])

    @_computes
    def ranef(self, term: str | None = None) -> Any:
        """Return the BLUPs of one term or of all, as in random.csv."""
        return self._out(self._random(term).cast(dict.fromkeys(("term", "level", "trait", "effect"), pl.String)))

    def _random(self, term: str | None) -> pl.DataFrame:
        table, names = self._content.tables["random"], [own["name"] for own in self._content.summary["terms"]]
        return table if term is None else table.filter(term=names[term_index(names, term)])

    @_computes
    def index(self, weights: Any, term: str | None = None) -> Any:
        """Return a selection index over a term's traits, such as "2*milk + fat", with its reliability."""
        return self._combined(read_indices(self._model.design, weights, term))

    @_computes
    def curve(self, at: Any, *, total: bool = False) -> Any:
        """Return the genetic variance and heritability at points such as "dim=5:305:50", or of their total."""
        points = Points.read(at, total)
        return self._out(curve_table(self._model.design, self._model.usable, points, records_of(self._content.source)))

    @_computes
    def curve_values(self, at: Any, *, total: bool = False) -> Any:
        """Return the breeding values at such points, or their total, with reliabilities."""
        return self._combined(along_curve(self._model.design, Points.read(at, total)))

    def table(self, name: str) -> Any:
        """Return one of the run's tables by its file's name, such as `anova`, `strata` or `indices`."""
        if name not in self._content.tables:
            raise InputError(f"This fit has no table '{name}'. {suggestion(name, self._content.tables)}")
        return self.ranef() if name == "random" else self._out(self._content.tables[name])

    @_computes
    def vcov(self, of: str = "fixed") -> Matrix:
        """Return the covariance matrix of the rows of `fixef()`, or with of="variances" of those of `varcorr()`."""
        if of == "variances" and self._content.covariance is not None:
            return self._content.covariance.copy()
        if of != "fixed":
            raise InputError("vcov() is of 'fixed', or of 'variances' where those were estimated.")
        if (size := len(self._content.tables["fixed"])) > MAX_DENSE:
            raise InputError(f"vcov() would be dense over {size:,} effects. Use ginverse().block() for a part of it.")
        return self._model.inverse("bordered").sandwich(sp.eye_array(size))

    @_computes
    def confint(self, level: float = 0.95) -> Any:
        """Return Wald intervals for the fixed effects and the variance components; a variance's on the log scale."""
        z, tables = float(quantile(np.inf, level)), self._content.tables
        estimate, margin = pl.col("estimate"), z * pl.col("se")
        name = pl.concat_str("term", "[" + pl.col("level") + "]", ignore_nulls=True)
        fixed = tables["fixed"].select(
            kind=pl.lit("fixed"),
            name=name,
            trait="trait",
            estimate=estimate,
            lower=estimate - margin,
            upper=estimate + margin,
        )
        logs = (pl.col("trait1") == pl.col("trait2")) & (pl.col("effect1") == pl.col("effect2")) & (estimate > 0)
        limits = {
            side: pl.when(logs).then(estimate * (sign * margin / estimate).exp()).otherwise(estimate + sign * margin)
            for side, sign in (("lower", -1), ("upper", 1))
        }
        names, trait = (
            pl.Series(self._content.summary["parameters"]),
            pl.when(pl.col("trait1") == pl.col("trait2")).then("trait1"),
        )
        variances = tables["variances"].select(
            kind=pl.lit("variance"), name=names, trait=trait, estimate=estimate, **limits
        )
        return self._out(pl.concat([fixed, variances]))

    @_computes
    def fitted(self) -> Vector:
        """Return Xβ + Zu for each row of the records, NaN where it was dropped; a column for each of several traits."""
        return _squeezed(prediction.by_row(self._model.design, self._fitted()))

    @_computes
    def resid(self) -> Vector:
        """Return the records less `fitted()`."""
        return _squeezed(prediction.by_row(self._model.design, self._model.design.y - self._fitted()))

    @_computes
    def predict(self, new: Any = None, *, random: bool = True) -> Vector:
        """Predict the rows of a table. A new random level adds 0; what is not estimable is NaN."""
        source = original(self._content.source)
        if new is None:
            return _squeezed(prediction.by_row(self._model.design, self._fitted(random)))
        if not isinstance(source, FormulaSource):
            raise InputError(
                "A model made from matrices or BLUPF90 files cannot code a table. Multiply your own X and Z by the "
                "estimates."
            )
        table, u = source.new_table(new), self._deviations() if random else None
        return _squeezed(prediction.predicted(self._model.layout, table, self._estimates("fixed"), u))

    def markers(self) -> Any:
        """Return the marker effects of a genomic fit, as in markers.csv."""
        return self._out(self._marker_effects())

    @_computes
    def predict_genotypes(self, genotypes: Any, *, missing: Any = None) -> Any:
        """Return the breeding values of newly genotyped animals, from the marker effects."""
        return self._out(self._predicted(genotypes, missing))

    def _predicted(self, genotypes: Any, missing: Any) -> pl.DataFrame:
        effects, genomics = self._marker_effects(), genomics_of(self._content.source)
        assert genomics
        new = read_genotypes(genotypes, missing)
        return predicted(genomics, effects, self._content.tables["random"], new)

    def _marker_effects(self) -> pl.DataFrame:
        if "markers" not in self._content.tables:
            raise InputError("This fit has no marker effects. Fit a model with geno(id) or single_step(id).")
        return self._content.tables["markers"]

    @_computes
    def estimable(self, functions: Any) -> Mask:
        """Tell which functions are estimable: text, a list of texts, or a matrix K with a column for each."""
        return read_functions(self._model.design, functions).estimable(self._model.layout.basis.null)

    @_computes
    def contrast(self, functions: Any = None, *, level: float = 0.95) -> Any:
        """Return functions of the fixed effects, as in contrasts.csv; by default those that the run was asked for."""
        if functions is None and "contrasts" in self._content.tables and level == 0.95:
            return self._out(self._content.tables["contrasts"])
        if functions is None:
            raise InputError("contrast() needs a function of the fixed effects, such as 'C(sex)[M] - C(sex)[F]'.")
        functions = read_functions(self._model.design, functions)
        return self._out(self._model.tester.table(functions, level))

    @_computes
    def means(self, factor: Any, *, level: float = 0.95) -> Any:
        """Return the marginal means of a fixed factor, or of `a:b`, in the columns of `contrast()`."""
        functions = mean_functions(self._model.design, records_of(self._content.source), texts(factor))
        return self._out(self._model.tester.table(functions, level))

    @_computes
    def wald(self, functions: Any = None) -> Any:
        """Return an F test of each fixed term (type II), or one test that all the given functions are zero."""
        if functions is not None:
            return self._out(hypothesis_test(self._model.tester, read_functions(self._model.design, functions)))
        tests = self._content.tables.get("tests")
        return self._out(term_tests(self._model.tester) if tests is None else tests)

    @_computes
    def ginverse(self) -> ModelInverse:
        """Return this fit's g-inverse of the coefficient matrix, as an operator."""
        return self._model.inverse(self._content.summary["ginverse"])

    @_computes
    def save(self, folder: str | os.PathLike[str], format: str = "csv", *, overwrite: bool = False) -> None:
        """Write the result files, whole or not at all. Only with `overwrite` may they replace files of your own."""
        files.save(self._content, Path(folder).expanduser(), format, overwrite=overwrite)

    @property
    def _model(self) -> _Rebuilt:
        return _rebuilt.setdefault(self, _Rebuilt(self._content))

    def _estimates(self, table: str) -> Vector:
        return self._content.tables[table]["estimate"].to_numpy()

    def _deviations(self) -> Vector:
        return prediction.deviations(self._model.design, self._estimates("fixed"), self._estimates("random"))

    def _combined(self, combinations: list[Combination]) -> Any:
        if not combinations:
            raise InputError(
                "There is nothing to compute. Give weights, such as '2*milk + fat', or points, such as 'dim=5:305'."
            )
        model, how = self._model, self._content.summary["reliability"]
        errors = None if how == "none" else error_covariances(model.inverse("bordered"), how)
        covariances = model.design.parameters.matrices(model.usable.theta)
        return self._out(
            combination_table(model.design, combinations, self._estimates("random"), covariances, errors, how)
        )

    def _fitted(self, random: bool = True) -> Vector:
        return prediction.fitted(self._model.design, self._estimates("fixed"), self._deviations() * random)

    def _out(self, table: pl.DataFrame) -> Any:
        return to_pandas(table) if self._content.pandas else table.clone()


def load(folder: str | os.PathLike[str]) -> Fit:
    """Open a fit that `save` or `--out` wrote."""
    with worded():
        return Fit(files.load(Path(folder).expanduser()))


def _squeezed(values: Matrix) -> Vector:
    return values[:, 0] if values.shape[1] == 1 else values
