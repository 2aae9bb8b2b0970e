"""The result object."""

import copy
import os
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, Literal, TypeVar, cast
from weakref import WeakKeyDictionary

import polars as pl
import scipy.sparse as sp

from mme.arrays import Mask, Matrix, Vector
from mme.errors import InputError, suggestion
from mme.families.fitted import FittedOutcome
from mme.inference import prediction
from mme.inference.combinations import Combination, read_indices
from mme.inference.curves import Points, along_curve, curve_table
from mme.inference.derived import Function, derived
from mme.inference.functions import read_functions
from mme.inference.means import mean_functions
from mme.inference.operator import ModelInverse
from mme.inference.proofs.table import proof_table
from mme.inference.proofs.wide import described_animals, wide_table
from mme.inference.reliability.tables import combination_table
from mme.inference.reparameterised import genomics_of, original, records_of
from mme.inference.trials.matrices import covariance_table, square
from mme.inference.trials.performance import wide_performance
from mme.inference.wald import hypothesis_test, term_tests
from mme.io.folders import claimed, write_text
from mme.io.frames import to_pandas
from mme.io.genotypes.files import read_genotypes
from mme.model.sources.formulas import FormulaSource
from mme.options import Options, texts
from mme.options.headings.inference import DegreesOfFreedom
from mme.results import files, pickling
from mme.results.content import Content
from mme.results.intervals import wald_intervals
from mme.results.new_animals import Predictor
from mme.results.rebuilt import RebuiltModel
from mme.results.report import page
from mme.results.report.facts import Facts
from mme.results.summary import summarise
from mme.results.tables import with_text_ids
from mme.results.text import Text
from mme.results.trials import chosen_rows, cullis_table, information_criteria
from mme.runtime.session import answering, worded

MAX_DENSE = 20_000  # rows of vcov()
_DERIVED_SCHEMA = {"name": pl.String, "term": pl.String, "trait": pl.String, "estimate": pl.Float64, "se": pl.Float64}
_Method = TypeVar("_Method", bound=Callable[..., Any])

# Kept beside the fits, not in them, so that a fit stays plain data.
_rebuilt_models: "WeakKeyDictionary[Fit, RebuiltModel]" = WeakKeyDictionary()


def _computes(method: _Method) -> _Method:
    """Mark a method that computes. Threads take turns at it, and the solver's notes are warnings."""

    @wraps(method)
    def guarded(fit: "Fit", *arguments: Any, **options: Any) -> Any:
        with answering(fit_model(fit)):
            return method(fit, *arguments, **options)

    return cast(_Method, guarded)


class Fit:
    """The immutable result of `fit` or `blup`, or of `load`.

    It holds the estimates and the data, and no solver: a method that needs the equations rebuilds them on first use.
    Tables come as pandas if pandas went in, else as Polars.
    """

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
        """Return the summary that the command prints.

        Returns
        -------
        str
            The model, the variances and their ratios, the fixed effects and an overview of the random ones.
        """
        return summarise(self._content)

    @_computes
    def _repr_html_(self) -> str:
        return page.display(self._content)

    @_computes
    def report(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> page.Report:
        """Return the report as one page of HTML, and optionally write it.

        Parameters
        ----------
        path : str or path, optional
            A file; or a folder, which gets report.html. A path without a suffix is taken for a folder.
        overwrite : bool
            Replace a file there that mme did not write.

        Returns
        -------
        str
            The page, which shows as one in a notebook.

        Raises
        ------
        InputError
            If the file cannot be written, is an input of the fit, or is your own and `overwrite` is not set.
        """
        html = page.page(self._content)
        if path is not None:
            target = Path(path).expanduser()
            if target.is_dir() or not target.suffix:
                target = target / files.REPORT
            # A run that is writing to the folder would be left with the report of an earlier one.
            with claimed(target.parent if target.name == files.REPORT else None):
                write_text(target, html, self._content.inputs, overwrite)
        return html

    @_computes
    def plots(self) -> dict[str, Any]:
        """Return the report's plots.

        Returns
        -------
        dict of str to matplotlib.figure.Figure
            A name is the kind of plot, and after a colon any trait or effect, as in ``"trend: ped(id)"``.
        """
        from mme.results.report.plots import figures

        return figures(Facts(self._content))

    @property
    def info(self) -> dict[str, Any]:
        """A copy of the content of summary.json."""
        return copy.deepcopy(self._content.summary)

    @property
    def converged(self) -> bool:
        """Whether the variances and every solve converged. If not, do not rely on the numbers."""
        return self._content.summary["converged"]

    @property
    def loglik(self) -> float | None:
        """The restricted log-likelihood, of which -2 times is lme4's REML criterion; for `ml`, the full one.

        It is None on the iterative solver, which has no determinant.
        """
        return self._content.summary["loglik"]

    @property
    def aic(self) -> float | None:
        """Akaike's criterion as lme4 and glmmTMB give it, or None without a maximised likelihood. Lower is better."""
        return self._criteria()["aic"]

    @property
    def bic(self) -> float | None:
        """The Bayesian criterion, likewise. Under REML, compare only fits that have the same fixed effects."""
        return self._criteria()["bic"]

    def _criteria(self) -> dict[str, float | None]:
        summary = self._content.summary
        observations = self._model.design.observations if self._content.has_several_traits else summary["records_used"]
        return information_criteria(summary, observations)

    @property
    def variances(self) -> dict[str, float]:
        """The variance components by name, as `blup` takes them."""
        return dict(zip(self._content.summary["parameters"], self._estimates("variances").tolist(), strict=True))

    def varcorr(self) -> Any:
        """Return the variance components, as in variances.csv.

        Returns
        -------
        DataFrame
            A row for each variance and covariance: its `term`, `trait1`, `effect1`, `trait2` and `effect2`; its
            `estimate`, `se` and Monte Carlo error `mc_se`; and whether it is on the `boundary`.
        """
        return self._for_user(self._content.tables["variances"])

    @_computes
    def derived(self, functions: Any = None) -> Any:
        """Return heritabilities, repeatabilities, shares and correlations, or your own functions of the variances.

        Parameters
        ----------
        functions : str or list of str, optional
            Such as ``"h2 = ped(id) / (ped(id) + residual)"``. By default, those of the run.

        Returns
        -------
        DataFrame
            The `name`, `term`, `trait` and `estimate` of each, and its `se` by the delta method.

        Raises
        ------
        FormulaError
            If a function cannot be read.
        InputError
            If it names a variance that the model lacks.
        """
        model = self._model
        asked = [Function.read(model.design.parameters, text) for text in texts(functions)]
        rows = self._content.summary["derived"]
        if asked:
            rows = derived(model.design, model.estimate, asked)[-len(asked) :]
        return self._for_user(pl.DataFrame(rows, _DERIVED_SCHEMA))

    @_computes
    def covariances(self, term: str | None = None) -> Any:
        """Return the covariance and correlation matrices that the parameters imply, as in covariances.csv.

        Parameters
        ----------
        term : str, optional
            Any random term or residual. By default each that has a structure, or if none has, all.

        Returns
        -------
        DataFrame
            A row for each element of a matrix's upper triangle: the `term`, `level1` and `level2`, the `covariance`
            with its `se`, and the `correlation` with its `correlation_se`.

        Raises
        ------
        InputError
            If the model has no such term.
        """
        return self._for_user(self._covariances(term))

    @_computes
    def covariance_matrix(self, term: str | None = None, *, correlation: bool = False) -> Any:
        """Return one term's covariances between its environments or traits, as a square table.

        Parameters
        ----------
        term : str, optional
            By default the only term that has a structure.
        correlation : bool
            Give the correlations.

        Returns
        -------
        DataFrame
            The column `level`, and then a column for each level.

        Raises
        ------
        InputError
            If the model has no such term, or the term must be named.
        """
        table = self._covariances(term)
        labels, matrix = square(chosen_rows(table, term, only=True), "correlation" if correlation else "covariance")
        heading = "level" if "level" not in labels else "_level"
        return self._for_user(pl.DataFrame({heading: labels} | dict(zip(labels, matrix, strict=True))).fill_nan(None))

    def loadings(self, term: str | None = None) -> Any:
        """Return the loadings of `fa` and `rr` terms, rotated to principal axes, as in loadings.csv.

        Parameters
        ----------
        term : str, optional
            One such term. By default all.

        Returns
        -------
        DataFrame
            For each `term` and `level`: its `variance`, its `specific` variance, the share that the factors have
            `explained`, and `loading1`, `loading2`, …. Each factor's share of the whole is in ``info["structures"]``.

        Raises
        ------
        InputError
            If the model has no such term.
        """
        if "loadings" not in self._content.tables:
            raise InputError("This fit has no loadings. Fit a term such as fa(env|gen, 2).")
        return self._for_user(chosen_rows(self._content.tables["loadings"], term))

    def performance(self, term: str | None = None, *, wide: bool = False) -> Any:
        """Return each genotype's value in each environment and over them all, as in performance.csv.

        The terms of one genotype add up, as in ``(1|gen) + diag(env|gen)``. The overall value is the plain mean.

        Parameters
        ----------
        term : str, optional
            What stands right of the bar, such as ``"gen"`` or ``"ped(gen)"``. By default all.
        wide : bool
            Give a row for each genotype, with its `overall` value, that value's `reliability`, and a column for each
            environment.

        Returns
        -------
        DataFrame
            The `term`, `level`, `trait` and `environment`, which is ``"overall"`` in a level's first row; the
            `estimate`, with its `pev` and `reliability` unless it is a sum of terms; and the number of `records`.

        Raises
        ------
        InputError
            If the model has no such term over environments.
        """
        if "performance" not in self._content.tables:
            raise InputError("This fit has no term over environments, such as fa(env|gen, 2). See ranef().")
        table = chosen_rows(self._content.tables["performance"], term)
        return self._for_user(wide_performance(table) if wide else table)

    @_computes
    def heritability(self, term: str | None = None) -> Any:
        """Return Cullis's heritability of the genotypes in a trial, as in heritability.csv. Any fit can give it.

        It is 1 less the mean error variance of a difference between two genotypes, over that difference's variance.

        Parameters
        ----------
        term : str, optional
            The genotypes' term. By default those with relationships or a structure, or else that with the most levels.

        Returns
        -------
        DataFrame
            For each `term`, `trait` and any `environment`: the `levels` that have records, their `variance`, the root
            mean square standard error of a difference `sed`, and the `heritability`.

        Raises
        ------
        InputError
            If the model has no such term, or it has slopes, fixed genetic groups or a grid.
        """
        table = self._content.tables.get("heritability") if term is None else None
        if table is None:
            table = cullis_table(self._model.equations, term)
        return self._for_user(table)

    def fixef(self) -> Any:
        """Return the BLUEs, as in fixed.csv.

        Returns
        -------
        DataFrame
            The `term`, `level`, `trait`, `estimate` and `se` of each column of X. Where X is not of full rank they
            depend on the g-inverse, and `contrast` and `means` give what does not. A run with
            ``df="kenward-roger"`` adds the `adjusted_se`, with its `df` and `p`.
        """
        return self._for_user(self._content.tables["fixed"])

    @_computes
    def ranef(self, term: str | None = None) -> Any:
        """Return the BLUPs, as in random.csv. Breeding values include any genetic groups, and are on any base.

        Parameters
        ----------
        term : str, optional
            One random term, such as ``"ped(id)"``. By default all.

        Returns
        -------
        DataFrame
            The `term`, `level`, `trait` and `effect` of each, its `estimate`, its prediction error variance `pev`
            and its `reliability`. The last two are empty if the run did not compute them.

        Raises
        ------
        InputError
            If the model has no such term.
        """
        table = self._content.random_effects(term)
        return self._for_user(table.cast(dict.fromkeys(("term", "level", "trait", "effect"), pl.String)))

    @_computes
    def index(self, weights: Any, term: str | None = None) -> Any:
        """Return a selection index over a term's traits or effects, with its reliability.

        Parameters
        ----------
        weights : str, list of str, dict or array_like
            Such as ``"2*milk + fat"``, ``"profit = 2*milk + fat"`` or ``{"milk": 2, "fat": 1}``; or a weight for each
            of the term's traits and effects, in order. A list of texts gives several indices.
        term : str, optional
            The random term. By default the only one, or the only genetic one.

        Returns
        -------
        DataFrame
            The `term`, `level`, `trait`, `index`, `estimate`, `pev` and `reliability`, for each index and level.

        Raises
        ------
        FormulaError
            If a text cannot be read, or names a trait or effect that the term lacks.
        InputError
            If the weights are too many or too few or include a constant, or the term is unknown or must be named.
        """
        return self._combination_table(read_indices(self._model.design, weights, term))

    @_computes
    def curve(self, at: Any, *, total: bool = False) -> Any:
        """Return the genetic variance and the heritability along a random regression.

        Parameters
        ----------
        at : str, list of str or dict
            The points, such as ``"dim=5,105,305"``, ``"dim=5:305"`` or ``"dim=5:305:50"``; or a dict of columns.
        total : bool
            Give those of the sum over the points, such as a 305-day yield.

        Returns
        -------
        DataFrame
            A row for each point and trait: `at`, `trait`, `term`, `variance`, `variance_se`, `phenotypic`,
            `heritability` and `heritability_se`.

        Raises
        ------
        InputError
            If the points cannot be read or lack a covariate, or the model was made from matrices.
        ModelError
            If the model has no random regression.
        """
        points = Points.read(at, total)
        model = self._model
        records = records_of(self._content.source)
        return self._for_user(curve_table(model.design, model.admissible_estimate, points, records))

    @_computes
    def curve_values(self, at: Any, *, total: bool = False) -> Any:
        """Return the breeding values along a random regression, with reliabilities.

        Parameters
        ----------
        at : str, list of str or dict
            The points, as for `curve`.
        total : bool
            Give each level's sum over the points.

        Returns
        -------
        DataFrame
            The columns of `index`, with the point's name under `index`.

        Raises
        ------
        InputError
            As for `curve`, or if the table would be too long.
        ModelError
            If the model has no random regression.
        """
        return self._combination_table(along_curve(self._model.design, Points.read(at, total)))

    @_computes
    def proofs(self) -> Any:
        """Return each breeding value with its parts, as in proofs.csv. The run need not have asked for them.

        Returns
        -------
        DataFrame
            The `level`, `trait`, `effect`, `estimate` and `reliability`; the `parent_average` and `yield_deviation`;
            the counts of `records` and `progeny`; the daughter yield deviation `dyd`, on the scale of the estimate;
            and the effective daughter contribution `edc`. With several genetic terms, the `term` comes last.

        Raises
        ------
        InputError
            If the model has no genetic term.
        """
        content = self._content
        table = content.tables.get("proofs")
        if table is None:
            model = self._model
            theta = model.admissible_estimate.theta
            design, beta = model.linear_design, model.linear_beta
            table = proof_table(design, theta, beta, content.solutions(), content.tables["random"], content.base)
        labels = [name for name in ("level", "trait", "effect", "term") if name in table.columns]
        return self._for_user(table.cast(dict.fromkeys(labels, pl.String)))

    @_computes
    def animals(self) -> Any:
        """Return a row for each animal, as in the animals.csv of ``wide=True``. The run need not have asked for it.

        Returns
        -------
        DataFrame
            The `id`, `sire` and `dam`, the pedigree's other columns, the `inbreeding`, and each breeding value and
            index of the run with its reliability. Of those other columns, a fit that was saved without the table has
            only the year of birth.

        Raises
        ------
        InputError
            If the model has no genetic term, or the pedigree's file has changed since it was read.
        """
        tables = self._content.tables
        table = tables.get("animals")
        if table is None:
            design = self._model.design
            animals = described_animals(design, self._content.source)
            table = wide_table(animals, design, design.traits, tables["random"], tables.get("indices"))
        return self._for_user(with_text_ids("animals", table))

    def table(self, name: str) -> Any:
        """Return one of the run's tables.

        Parameters
        ----------
        name : str
            That of its file, without the suffix: such as ``"anova"``, ``"strata"`` or ``"indices"``.

        Returns
        -------
        DataFrame
            The table, as in that file.

        Raises
        ------
        InputError
            If the run made no such table.
        """
        if name not in self._content.tables:
            raise InputError(f"This fit has no table '{name}'. {suggestion(name, self._content.tables)}")
        methods: dict[str, Callable[[], Any]] = {"random": self.ranef, "proofs": self.proofs, "animals": self.animals}
        return methods[name]() if name in methods else self._for_user(self._content.tables[name])

    @_computes
    def vcov(self, of: str = "fixed") -> Matrix:
        """Return the covariance matrix of the estimated fixed effects, or of the estimated variance components.

        Parameters
        ----------
        of : {"fixed", "variances"}
            Which of the two.

        Returns
        -------
        numpy.ndarray
            A square matrix over the rows of `fixef()`, or over those of `varcorr()`.

        Raises
        ------
        InputError
            If the variances were given and not estimated, or there are too many fixed effects for a dense matrix.
        """
        if of == "variances" and self._content.covariance is not None:
            return self._content.covariance.copy()
        if of != "fixed":
            raise InputError("vcov() is of 'fixed', or of 'variances' where those were estimated.")
        size = len(self._estimates("fixed"))
        if size > MAX_DENSE:
            raise InputError(f"vcov() would be dense over {size:,} effects. Use ginverse().block() for a part of it.")
        model = self._model
        covariance = model.inverse("bordered").sandwich(sp.eye_array(size))
        return model.generalised.origin.covariance(covariance, model.added_errors) if model.generalised else covariance

    @_computes
    def confint(self, level: float = 0.95, *, method: Literal["wald", "profile"] = "wald") -> Any:
        """Return Wald intervals for the fixed effects and the variance components; a variance's on the log scale.

        Parameters
        ----------
        level : float
            The confidence level.
        method : {"wald", "profile"}
            With "profile", return `intervals` instead.

        Returns
        -------
        DataFrame
            The `kind`, `name`, `trait`, `estimate`, `lower` and `upper` of each. What has no standard error has no
            limits.

        Raises
        ------
        InputError
            If the level is not between 0 and 1.
        """
        if method not in ("wald", "profile"):
            raise InputError(f"'{method}' is not a method for intervals. Choose from: wald, profile.")
        return self.intervals(level) if method == "profile" else self._for_user(wald_intervals(self._content, level))

    @_computes
    def intervals(self, level: float = 0.95) -> Any:
        """Return profile likelihood intervals, as in intervals.csv. The run need not have asked for them.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            The `kind`, `name`, `trait`, `estimate`, `lower`, `upper` and `term` of each variance component and
            ratio; in a fit by ML, also of the fixed effects.

        Raises
        ------
        InputError
            If the fit is not by REML or ML, or the level is not between 0 and 1.
        ModelError
            If the model is too large for the direct solver.
        """
        if "intervals" in self._content.tables and level == 0.95:
            return self._for_user(self._content.tables["intervals"])
        return self._for_user(self._model.profile_intervals(level))

    @_computes
    def fitted(self) -> Vector:
        """Return the fitted values Xβ + Zu, with any offset; for a `family`, the probability, count or mean score.

        Returns
        -------
        numpy.ndarray
            A value for each row of the records, NaN where it was dropped; a column for each of several traits.
        """
        return self.predict(type="response")

    @_computes
    def resid(self) -> Vector:
        """Return the residuals: the records less their fitted values.

        Returns
        -------
        numpy.ndarray
            Of the shape of `fitted()`.
        """
        model = self._model
        observed = model.generalised.observed if model.generalised else model.design.response
        return _squeezed(prediction.by_row(model.design, observed)) - self.fitted()

    @_computes
    def predict(
        self, new: Any = None, *, random: bool = True, type: Literal["link", "response", "classes"] = "link"
    ) -> Vector:
        """Predict the rows of a table.

        Parameters
        ----------
        new : DataFrame, dict or path, optional
            A table with the model's factors and covariates. By default the records of the fit.
        random : bool
            Add the random effects to the fixed part. A new random level adds 0.
        type : {"link", "response", "classes"}
            For a trait with a `family`: its linear predictor; its mean, which is a probability, a count or a score;
            or a column with the probability of each of its classes.

        Returns
        -------
        numpy.ndarray
            A value for each row; a column for each of several traits. It is NaN where a value is missing, a fixed
            level is new or the fixed part is not estimable.

        Raises
        ------
        InputError
            If the table cannot be read or lacks a column, or the model is from matrices or BLUPF90 files.
        """
        if type not in ("link", "response", "classes"):
            raise InputError(f"'{type}' is not a type of prediction. Choose from: link, response, classes.")
        if type == "classes":
            in_classes = self._trait_in_classes()
            return in_classes.class_probabilities(self._predictors(new, random)[:, in_classes.outcome.trait])
        predictions, generalised = self._predictors(new, random), self._model.generalised
        if type == "response" and generalised:
            trait = generalised.outcome.trait
            predictions[:, trait] = generalised.expected(predictions[:, trait])
        return _squeezed(predictions)

    @_computes
    def probabilities(self, term: str | None = None) -> Any:
        """Return the random effects of a threshold trait as the probability of each of its classes.

        Each is the mean over all the records, had they that effect in place of their own.

        Parameters
        ----------
        term : str, optional
            One random term, such as ``"ped(sire)"``. By default all but those with slopes.

        Returns
        -------
        DataFrame
            The `term`, `level`, `effect` and `estimate` of each, and a column such as `p[2]` for each class.

        Raises
        ------
        InputError
            If no trait is scored in classes, or the model has no such term.
        """
        in_classes = self._trait_in_classes()
        names = [f"p[{category}]" for category in in_classes.outcome.categories]
        chances = pl.DataFrame(in_classes.level_probabilities(), names, orient="row")
        table = self._content.tables["random"].select("term", "level", "effect", "estimate").hstack(chances)
        table = table.filter(chances.to_series().is_not_nan()).cast(dict.fromkeys(table.columns[:3], pl.String))
        if term is not None:
            table = table.filter(term=self._content.random_effects(term)["term"][0])
        return self._for_user(table)

    def _trait_in_classes(self) -> FittedOutcome:
        generalised = self._model.generalised
        if generalised is None or not generalised.outcome.categories:
            raise InputError("No trait of this fit is scored in classes. Fit one with family='probit'.")
        return generalised

    def _predictors(self, new: Any, random: bool) -> Matrix:
        """Return (rows, traits) values of Xβ and any offset, with or without Zu."""
        beta = self._estimates("fixed")
        if new is None:
            design = self._model.design
            return prediction.by_row(design, self._fitted() if random else design.with_offset(design.fixed_times(beta)))
        source = original(self._content.source)
        if not isinstance(source, FormulaSource):
            raise InputError(
                "A model made from matrices or BLUPF90 files cannot code a table. Multiply your own X and Z by the "
                "estimates."
            )
        table = source.new_table(new)
        breeding_values = self._content.solutions() if random else None
        return prediction.predicted(self._model.layout, table, beta, breeding_values)

    def gamma(self) -> Any:
        """Return Γ, the relationships of the metafounders, as in gamma.csv.

        Returns
        -------
        DataFrame
            The column `metafounder`, and then a column for each. The option `metafounders` takes this table.

        Raises
        ------
        InputError
            If the model has no metafounders.
        """
        if "gamma" not in self._content.tables:
            raise InputError("The model has no metafounders. Fit it with metafounders='estimate', or with a given Γ.")
        return self._for_user(self._content.tables["gamma"])

    def markers(self) -> Any:
        """Return the marker effects of a genomic fit, as in markers.csv.

        Returns
        -------
        DataFrame
            The `term`, `trait` and `effect`; the `marker`, its counted `allele` and that allele's `frequency`; and the
            `estimate` for one copy of it.

        Raises
        ------
        InputError
            If the model has no genomic term.
        """
        return self._for_user(self._marker_effects())

    @_computes
    def gwas(self) -> Any:
        """Return a test of each marker, as in gwas.csv. The run need not have asked for them.

        Returns
        -------
        DataFrame
            The `term` and `trait`; the `marker`, its `chromosome` and `position`, its counted `allele` and that
            allele's `frequency`; and the `estimate` for one copy as a fixed effect, with its `se` and `p`. Where a
            trait has several effects the `effect` follows, and on the iterative solver whether it is `approximate`.

        Raises
        ------
        InputError
            If the model has no genomic term, or the fit was saved without its genotypes.
        """
        table = self._content.tables.get("gwas")
        return self._for_user(self._model.marker_tests() if table is None else table)

    @_computes
    def predict_genotypes(
        self,
        genotypes: Any,
        *,
        missing: Any = None,
        pedigree: Any = None,
        pedigree_columns: Any = None,
        reliability: Literal["auto", "exact", "approximate", "none"] = "auto",
    ) -> Any:
        """Return the breeding values of newly genotyped animals, from the marker effects.

        Parameters
        ----------
        genotypes : path, DataFrame, (ids, array) or list of them
            In any form that `fit` takes. Markers are matched by name, or without names by position.
        missing : optional
            Codes that stand for no call or for an unknown parent, as `fit` takes them.
        pedigree : path, table, Pedigree or list of them, optional
            The new animals' parents. In single step they then get their own polygenic part and genetic groups, in
            place of the genotyped animals' mean.
        pedigree_columns : str or list, optional
            Which columns of the pedigree are the animal, the sire and the dam.
        reliability : {"auto", "exact", "approximate", "none"}
            How reliabilities are computed. They take the fit's equations, so "none" is much the quickest.

        Returns
        -------
        DataFrame
            The `term`, `level`, `trait`, `effect` and `estimate`, on the base of the fit's breeding values; the
            animal's `call_rate` over the fit's markers; and the `reliability`. A missing call or marker counts as the
            marker's mean.

        Raises
        ------
        InputError
            If the model has no genomic term; or the genotypes cannot be read, lack most of the fit's markers, or have
            allele frequencies that run against the fit's; or the pedigree has none of the animals.
        """
        return self._for_user(self._predicted(genotypes, missing, pedigree, pedigree_columns, reliability))

    @_computes
    def estimable(self, functions: Any) -> Mask:
        """Tell which functions of the fixed effects are estimable.

        Parameters
        ----------
        functions : str, list of str or array_like
            As for `contrast`.

        Returns
        -------
        numpy.ndarray of bool
            A value for each row that `contrast` would give.

        Raises
        ------
        FormulaError
            If a text cannot be read, or names an effect that the model lacks.
        InputError
            If a matrix does not have a row of finite numbers for each fixed effect.
        """
        return read_functions(self._model.design, functions).estimable(self._model.layout.basis.null)

    @_computes
    def contrast(self, functions: Any = None, *, level: float = 0.95, df: DegreesOfFreedom | None = None) -> Any:
        """Estimate and test functions of the fixed effects, as in contrasts.csv.

        Parameters
        ----------
        functions : str, list of str or array_like, optional
            Text such as ``"C(sex)[M] - C(sex)[F]"``, which applies to each trait that has its terms. Or a matrix K,
            with a row for each row of `fixef()` and a column for each function. By default, those of the run.
        level : float
            The confidence level. To change it or `df`, give the functions too.
        df : {"satterthwaite", "kenward-roger"}, optional
            The method for standard errors and degrees of freedom. By default that of the run.

        Returns
        -------
        DataFrame
            The `contrast`, its `trait` and whether it is `estimable`. If so, its `estimate`, `se` and
            `df`, the t `statistic`, `p`, and the limits `lower` and `upper`.

        Raises
        ------
        FormulaError
            If a text cannot be read, or names an effect that the model lacks.
        InputError
            If there are no functions, K has the wrong shape, or the level is not between 0 and 1.
        """
        if functions is None and "contrasts" in self._content.tables and level == 0.95 and df is None:
            return self._for_user(self._content.tables["contrasts"])
        if functions is None:
            raise InputError("contrast() needs a function of the fixed effects, such as 'C(sex)[M] - C(sex)[F]'.")
        contrasts = read_functions(self._model.design, functions)
        return self._for_user(self._model.tester(df).table(contrasts, level))

    @_computes
    def means(self, factor: Any, *, level: float = 0.95, df: DegreesOfFreedom | None = None) -> Any:
        """Return marginal means: averaged evenly over the other factors, with covariates at their means.

        Parameters
        ----------
        factor : str or list of str
            A fixed factor, or the cells of several, as in ``"a:b"``.
        level : float
            The confidence level.
        df : {"satterthwaite", "kenward-roger"}, optional
            The method for standard errors and degrees of freedom. By default that of the run.

        Returns
        -------
        DataFrame
            A row for each level and trait, in the columns of `contrast`.

        Raises
        ------
        InputError
            If the model has no such fixed factor, or the level is not between 0 and 1.
        ModelError
            If the means involve too many cells of an interaction.
        """
        means = mean_functions(self._model.design, records_of(self._content.source), texts(factor))
        return self._for_user(self._model.tester(df).table(means, level))

    @_computes
    def wald(self, functions: Any = None, *, df: DegreesOfFreedom | None = None) -> Any:
        """Return an F test of each fixed term (type II), or a test that all the given functions are zero.

        Parameters
        ----------
        functions : str, list of str or array_like, optional
            As for `contrast`. They are tested trait by trait, or all at once if any of them spans traits.
        df : {"satterthwaite", "kenward-roger"}, optional
            The method for standard errors and degrees of freedom. By default that of the run.

        Returns
        -------
        DataFrame
            The `term`, `trait`, `df` and `denominator_df`, the F `statistic` and `p`.

        Raises
        ------
        FormulaError, InputError
            If the functions cannot be read, as for `contrast`.
        ModelError
            If one is not estimable.
        """
        model = self._model
        if functions is not None:
            return self._for_user(hypothesis_test(model.tester(df), read_functions(model.design, functions)))
        if "tests" in self._content.tables and df is None:
            return self._for_user(self._content.tables["tests"])
        return self._for_user(term_tests(model.tester(df)))

    @_computes
    def ginverse(self) -> ModelInverse:
        """Return the g-inverse of the coefficient matrix that this fit's solution comes from.

        Returns
        -------
        ModelInverse
            A SciPy linear operator over the rows of `fixef()` and then those of `ranef()`, with `block`, `sandwich`
            and `prediction_error`.
        """
        return self._model.inverse(self._content.summary["ginverse"])

    @_computes
    def save(
        self, folder: str | os.PathLike[str], format: str = "csv", *, overwrite: bool = False, genotypes: bool = True
    ) -> None:
        """Write the result files, whole or not at all. `load` opens them.

        Parameters
        ----------
        folder : str or path
            It is made if need be. An earlier fit in it is replaced.
        format : {"csv", "parquet"}
            That of the tables.
        overwrite : bool
            Replace files there that mme did not write.
        genotypes : bool
            Copy any genotypes too. Without them the saved fit has its tables and still predicts new animals, but
            gives nothing that takes its equations: no new contrasts, tests or reliabilities.

        Raises
        ------
        InputError
            If the format is unknown, the folder cannot be written, or a file to be replaced is an input of the fit,
            or is your own and `overwrite` is not set.
        """
        files.save(self._to_save(genotypes), Path(folder).expanduser(), format, overwrite=overwrite)

    @property
    def _model(self) -> RebuiltModel:
        return _rebuilt_models.setdefault(self, RebuiltModel(self._content))

    def _covariances(self, term: str | None) -> pl.DataFrame:
        table = self._content.tables.get("covariances") if term is None else None
        if table is None:
            model = self._model
            table = covariance_table(model.design.parameters, model.admissible_estimate, every=True)
            assert table is not None
        return chosen_rows(table, term)

    def _estimates(self, table: str) -> Vector:
        return self._content.estimates(table)

    def _fitted(self) -> Vector:
        """Return the fitted value of each observation."""
        return prediction.fitted_from_reported(self._model.design, self._estimates("fixed"), self._content.solutions())

    def _marker_effects(self) -> pl.DataFrame:
        if "markers" not in self._content.tables:
            raise InputError("This fit has no marker effects. Fit a model with geno(id) or single_step(id).")
        return self._content.tables["markers"]

    def _predicted(self, genotypes: Any, missing: Any, pedigree: Any, columns: Any, reliability: Any) -> pl.DataFrame:
        """Return `predict_genotypes` as a Polars table."""
        self._marker_effects()
        method = Options.checked({"reliability": reliability}).reliability
        genomics = genomics_of(self._content.source)
        assert genomics
        fitted = genomics.markers.genotypes
        new = read_genotypes(genotypes, missing, fitted.ploidy, markers=fitted.markers)
        return Predictor(self._content, self._model).table(new, pedigree, columns, missing, method)

    def _to_save(self, with_genotypes: bool) -> Content:
        if with_genotypes or not genomics_of(self._content.source):
            return self._content
        return Predictor(self._content, self._model).without_genotypes()

    def _combination_table(self, combinations: list[Combination]) -> Any:
        if not combinations:
            raise InputError(
                "There is nothing to compute. Give weights, such as '2*milk + fat', or points, such as 'dim=5:305'."
            )
        model = self._model
        table = combination_table(model.design, combinations, self._estimates("random"), model.prediction_errors())
        return self._for_user(table)

    def _for_user(self, table: pl.DataFrame) -> Any:
        """Return a copy of a table, of the kind that the user gave."""
        return to_pandas(table) if self._content.pandas else table.clone()


def load(folder: str | os.PathLike[str]) -> Fit:
    """Open a saved fit.

    Parameters
    ----------
    folder : str or path
        One that `Fit.save`, ``out=`` or ``--out`` wrote, with this release or an earlier one.

    Returns
    -------
    Fit
        The fit, with all its methods.

    Raises
    ------
    InputError
        If the folder holds no fit, is damaged, has had its numbers edited, or is of a newer format.
    """
    with worded():
        return Fit(files.load(Path(folder).expanduser()))


def fit_content(fit: Fit) -> Content:
    """Return a fit's own summary and tables, not copies. This is for the rest of mme, and not for users."""
    return fit._content


def fit_model(fit: Fit) -> RebuiltModel:
    """Return a fit's design and equations, likewise."""
    return fit._model


def _squeezed(by_trait: Matrix) -> Vector:
    """Return a single trait's column as a vector."""
    return by_trait[:, 0] if by_trait.shape[1] == 1 else by_trait
