"""The files that BLUPF90 writes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mme.arrays import Sparse, Vector
from mme.equations.layout import Layout
from mme.inference import prediction
from mme.linalg.ginverse import column_blocks
from mme.model.sources.numbered import Effect
from mme.model.sources.translation import Translation
from mme.results.content import Content

_KEY_WIDTHS = {"trait": 4, "effect": 3, "level": 9}  # in `solutions`


@dataclass(frozen=True)
class OutputFiles:
    """Which of BLUPF90's files a parameter file asks for, and what goes into them."""

    as_pcg: bool  # fixed effects that depend on each other get the values that BLUPF90's PCG gives them
    standard_errors: bool
    original_ids: bool
    residuals: bool
    pedigrees: dict[str, pl.DataFrame] = field(default_factory=dict)  # that were numbered, by the name of their file

    @property
    def names(self) -> list[str]:
        names = ["solutions", *self.pedigrees]
        if self.original_ids:
            names.append("solutions.orig")
        if self.residuals:
            names.append("yhat_residual")
        return names

    def write(self, translation: Translation, layout: Layout, content: Content, folder: Path) -> None:
        self._write_solutions(translation, layout, content, folder)
        for name, table in self.pedigrees.items():
            _write_columns(table, folder / name)
        if self.residuals:
            _write_residuals(layout, content, folder)

    def _write_solutions(self, translation: Translation, layout: Layout, content: Content, folder: Path) -> None:
        fixed = content.tables["fixed"]
        random = content.tables["random"]
        solutions = np.append(fixed["estimate"].to_numpy(), random["estimate"].to_numpy())
        if self.as_pcg and len(layout.basis.zeroed):
            theta = content.tables["variances"]["estimate"].to_numpy()
            solutions = _as_pcg_gives(translation, layout, theta, solutions)
        columns = {"solution": _by_equation(translation, solutions)}
        if self.standard_errors:
            errors = np.append(fixed["se"].to_numpy(), np.sqrt(random["pev"].to_numpy()))
            columns["s.e."] = _by_equation(translation, errors)

        effects = translation.source.effects
        traits = len(translation.source.traits)
        keys = _equation_keys(effects, traits)
        heading = f"trait/effect level  {'          '.join(columns)}\n"
        _write_columns(keys.with_columns(**columns), folder / "solutions", heading)
        if self.original_ids:
            heading = f"trait effect level original_id {' '.join(columns)}\n"
            table = keys.with_columns(id=_original_ids(effects, traits), **columns)
            _write_columns(table, folder / "solutions.orig", heading)


def _by_equation(translation: Translation, values: Vector) -> Vector:
    """Put values of β and u in BLUPF90's order, with 0 for its equations that have no unknown here."""
    source = translation.source
    ordered = np.zeros(len(source.traits) * sum(effect.levels for effect in source.effects))
    equations = np.append(translation.fixed_equations, translation.random_equations)
    ordered[equations] = values.round(8) + 0.0  # adding 0 turns -0 into 0
    return ordered


def _equation_keys(effects: Sequence[Effect], traits: int) -> pl.DataFrame:
    """Return the trait, effect and level of each of BLUPF90's equations, as padded text."""
    sizes = [effect.levels for effect in effects]
    levels = np.concatenate([np.arange(size) + 1 for size in sizes])
    keys = pl.DataFrame(
        {
            "trait": np.tile(np.arange(traits) + 1, len(levels)),
            "effect": np.repeat(np.arange(len(sizes)) + 1, np.multiply(sizes, traits)),
            "level": np.repeat(levels, traits),
        }
    )
    return keys.select(pl.col(name).cast(pl.String).str.pad_start(width) for name, width in _KEY_WIDTHS.items())


def _original_ids(effects: Sequence[Effect], traits: int) -> pl.Series:
    """Return the label of each equation's level."""
    labels = pl.concat(effect.labels_of(np.arange(effect.levels)).cast(pl.String) for effect in effects)
    return labels.str.replace_all(" ", "_").gather(np.repeat(np.arange(len(labels)), traits))


def _write_residuals(layout: Layout, content: Content, folder: Path) -> None:
    design = layout.design
    beta = content.tables["fixed"]["estimate"].to_numpy()
    u = content.tables["random"]["estimate"].to_numpy()
    fitted = prediction.fitted(design, beta, prediction.deviations(design, beta, u))
    columns = np.hstack([prediction.by_row(design, fitted), prediction.by_row(design, design.y - fitted)])
    _write_columns(pl.DataFrame(np.nan_to_num(columns), orient="row"), folder / "yhat_residual")


def _write_columns(table: pl.DataFrame, path: Path, heading: str = "") -> None:
    with path.open("wb", buffering=0) as file:
        file.write(heading.encode())
        table.write_csv(
            file, include_header=False, separator=" ", quote_style="never", float_precision=8, float_scientific=False
        )


def _as_pcg_gives(translation: Translation, layout: Layout, theta: Vector, solutions: Vector) -> Vector:
    """PCG from zero, preconditioned by C's diagonal D, ends at the solution x with N'Dx = 0, for C's null space N."""
    null = _null_space(layout, len(translation.random_equations))
    scaled = null @ sp.diags_array(_coefficient_diagonal(translation, layout, theta))
    return solutions - null.T @ splu(sp.csc_array(scaled @ null.T)).solve(scaled @ solutions)


def _null_space(layout: Layout, random_effects: int) -> Sparse:
    """Return N' over β and u. A change in the fixed genetic groups moves the breeding values with it."""
    of_fixed = layout.basis.null
    of_random = sp.csr_array((of_fixed.shape[0], random_effects))
    if layout.design.has_fixed_groups:
        blocks = (of_fixed[rows].toarray().T for rows in column_blocks(of_fixed.shape[0], random_effects))
        of_random = sp.vstack([sp.csr_array(layout.design.group_effects(block).T) for block in blocks])
    return sp.csr_array(sp.hstack([of_fixed, of_random]))


def _coefficient_diagonal(translation: Translation, layout: Layout, theta: Vector) -> Vector:
    """Return the diagonal of BLUPF90's C; or zeros for a term without fixed groups, which N does not touch."""
    design = layout.design
    matrices = design.parameters.matrices(theta)
    precision = design.residual.precision(matrices[len(design.terms) :])
    g0_inverse_diagonals = [np.diag(np.linalg.pinv(matrix)) for matrix in matrices[: len(design.terms)]]

    of_fixed = design.fixed_sums(precision.diagonal(), power=2)
    for groups in translation.group_equations:
        columns = np.isin(translation.fixed_equations, groups.equations)
        of_fixed[columns] = groups.inverse_diagonal * g0_inverse_diagonals[groups.term][groups.slot]
    parts = [np.where(of_fixed > 0, of_fixed, 1)]
    for term, g0_inverse_diagonal in zip(design.terms, g0_inverse_diagonals, strict=True):
        pedigree = term.structure.pedigree
        if term.groups and pedigree is not None:
            of_records = np.einsum("laa->la", term.level_blocks(precision))
            parts.append((of_records + np.outer(pedigree.inverse_diagonal, g0_inverse_diagonal)).ravel())
        else:
            parts.append(np.zeros(term.z.shape[1]))
    return np.concatenate(parts)
