"""The table of marker tests, and what the summary says of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
import scipy  # scipy.special loads on first use

from mme.arrays import Mask, Matrix, Vector
from mme.equations.system import Equations
from mme.errors import InputError
from mme.inference.association.covariates import MarkerCovariates
from mme.inference.association.information import exact_information, information_on, sampled_information, samples_for
from mme.model.design import Design, RandomTerm
from mme.runtime.journal import note, stage

_NO_INFORMATION = 1e-10  # of that which all the records have on a mean
_MEDIAN_CHI_SQUARE = 0.454936423119572


def check_has_markers(design: Design) -> None:
    if not any(term.structure.markers for term in design.terms):
        raise InputError(
            "--gwas tests the markers of a genomic term, and the model has none. Write (1|geno(id)) or "
            "(1|single_step(id)), and give --genotypes."
        )


class MarkerTests:
    """The tests at one set of variances. The information is found once, for any number of responses."""

    def __init__(self, equations: Equations) -> None:
        check_has_markers(equations.design)
        self._samples = samples_for(equations)
        with stage("marker tests", "Marker tests"):
            genomic_terms = [term for term in equations.design.terms if term.structure.markers]
            self._terms = [_TermTests(equations, term, self._samples) for term in genomic_terms]

    def of(self, equations: Equations) -> tuple[dict[str, Any], pl.DataFrame]:
        """Return the summary's entry and the table, for these equations or the same with another response."""
        with stage("marker tests"):
            table = pl.concat([term.table(equations) for term in self._terms])
        errors = [term.error for term in self._terms if term.error is not None]
        entry: dict[str, Any] = {"method": "approximate" if errors else "exact"}
        if errors:
            entry |= {"samples": self._samples, "se_error": max(errors) / 2}
            note(on_approximation(entry))
        else:
            table = table.drop("approximate")
        if table.n_unique(["term", "trait", "effect"]) == table.n_unique(["term", "trait"]):
            table = table.drop("effect")
        entry["inflation"] = [inflation(tests) for _, tests in by_trait(table)]
        return entry, table


class _TermTests:
    def __init__(self, equations: Equations, term: RandomTerm, samples: int) -> None:
        self._covariates = covariates = MarkerCovariates(term)
        self._solved_markers = max(max(samples // 4, 32) // term.width, 8)  # the strongest get exact tests
        self.error: float | None = None
        if equations.direct or covariates.markers * term.width <= samples:
            self._information = exact_information(equations, covariates)
        else:
            sampled = sampled_information(equations, covariates, samples)
            self._information, self.error = sampled.values, sampled.error
        by_level = ((term.z**2).T @ equations.precision.diagonal()).reshape(-1, term.width)
        self._scale = np.sqrt(by_level.sum(axis=0))

    def table(self, equations: Equations) -> pl.DataFrame:
        covariates = self._covariates
        sums = covariates.animal_sums(equations.projected)[:, :, 0]
        scores = np.concatenate([covariates.marker_sums(sums, markers) for markers in covariates.marker_blocks])
        estimates, errors = self._effects(scores, self._information)
        is_approximate = np.full(len(scores), self.error is not None)
        if self.error is not None:
            strength = np.nan_to_num(np.abs(estimates / errors)).max(axis=1)
            solved = np.argsort(-strength, kind="stable")[: self._solved_markers]
            information = information_on(equations, covariates, covariates.dosages_at(solved))
            estimates[solved], errors[solved] = self._effects(scores[solved], information)
            is_approximate[solved] = False
        return self._rows(estimates, errors, is_approximate)

    def _effects(self, scores: Matrix, information: Matrix) -> tuple[Matrix, Matrix]:
        """Return (markers, slots) estimates and standard errors, with NaN for what is not estimable.

        A marker's effects are fitted together, so one on a correlated trait does not pass for one on this trait.
        """
        scale = self._scale
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        is_known = values > _NO_INFORMATION
        reciprocals = is_known / np.where(is_known, values, 1)
        covariances = (vectors * reciprocals[:, None]) @ vectors.transpose(0, 2, 1) / np.outer(scale, scale)
        is_estimable = (vectors**2 * ~is_known[:, None]).sum(axis=2) < 1e-8
        estimates = np.einsum("mab,mb->ma", covariances, scores)
        errors = np.sqrt(np.einsum("maa->ma", covariances))
        return np.where(is_estimable, estimates, np.nan), np.where(is_estimable, errors, np.nan)

    def _rows(self, estimates: Matrix, errors: Matrix, is_approximate: Mask) -> pl.DataFrame:
        term, genotypes = self._covariates.term, self._covariates.genotypes
        markers = genotypes.markers

        def from_map(name: str, dtype: type[pl.DataType]) -> pl.Expr:
            return (pl.col(name) if name in markers.columns else pl.lit(None)).cast(dtype).alias(name)

        described = markers.select(
            genotypes.marker_names.alias("marker"),
            from_map("chromosome", pl.String),
            from_map("position", pl.Int64),
            "allele",
            frequency=genotypes.frequencies(np.ones(genotypes.shape[0], bool))[1],
        )
        p = 2 * scipy.special.ndtr(-np.abs(estimates / errors))
        per_copy = 2 / genotypes.ploidy  # dosages are held from 0 to 2
        tables = [
            described.select(
                pl.lit(term.name).alias("term"),
                pl.lit(trait).alias("trait"),
                pl.all(),
                estimate=per_copy * estimates[:, slot],
                se=per_copy * errors[:, slot],
                p=p[:, slot],
                effect=pl.lit(effect),
                approximate=is_approximate,
            )
            for slot, (trait, effect) in enumerate(term.covariance.slots)
        ]
        return pl.concat(tables).fill_nan(None)


def by_trait(table: pl.DataFrame) -> Iterator[tuple[str, pl.DataFrame]]:
    """Yield a name for each term's traits and effects, and their tests."""
    keys = [key for key in ("term", "trait", "effect") if key in table.columns]
    named = [key for key in keys if key == "trait" or table[key].n_unique() > 1]
    for _, tests in table.group_by(keys, maintain_order=True):
        yield " ".join(tests.select(named).row(0)), tests


def inflation(tests: pl.DataFrame) -> float | None:
    """Return the inflation factor λ: the median of the markers' χ², over that expected where none has an effect."""
    chi_squares = ((tests["estimate"] / tests["se"]) ** 2).drop_nulls().to_numpy()
    return float(np.median(chi_squares)) / _MEDIAN_CHI_SQUARE if len(chi_squares) else None


def log_p(statistics: Vector) -> Vector:
    """Return -log₁₀ p of two-sided z tests, also where p itself would round to 0."""
    return np.abs(scipy.special.log_ndtr(-np.abs(statistics)) + np.log(2)) / np.log(10)


def strongest(tests: pl.DataFrame, count: int) -> pl.DataFrame:
    """Return the tests with the least p, also where that is too small to be held."""
    strength = (pl.col("estimate") / pl.col("se")).abs()
    return tests.drop_nulls("p").sort(strength, descending=True, maintain_order=True).head(count)


def on_approximation(entry: dict[str, Any]) -> str:
    """Return what approximate tests rest on, from the summary's entry."""
    return (
        f"The marker tests are approximate: on pcg their standard errors come from {entry['samples']} simulations, "
        f"and are off by about {entry['se_error']:.1%}. The strongest markers are tested exactly: see the column "
        "approximate of gwas.csv."
    )
