"""The files that BLUPF90 writes."""

from pathlib import Path

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mme.arrays import Vector
from mme.equations.layout import Layout
from mme.inference import prediction
from mme.linalg.ginverse import column_blocks
from mme.model.sources.numbered import Translation
from mme.results.content import Content


def write_solutions(
    translation: Translation, layout: Layout, content: Content, folder: Path, iterated: bool, errors: bool, raw: bool
) -> None:
    """With `iterated`, fixed effects that depend on each other get the values that BLUPF90's PCG gives them."""
    effects, count, tables = translation.source.effects, len(translation.source.traits), content.tables
    values = np.concatenate([tables[name]["estimate"].to_numpy() for name in ("fixed", "random")])
    if iterated and len(layout.basis.zeroed):
        values = _as_iterated(translation, layout, tables["variances"]["estimate"].to_numpy(), values)
    numbers = {"solution": values}
    if errors:
        numbers["s.e."] = np.append(tables["fixed"]["se"].to_numpy(), np.sqrt(tables["random"]["pev"].to_numpy()))
    sizes = [effect.levels for effect in effects]
    for name, own in numbers.items():
        numbers[name] = np.zeros(count * sum(sizes))
        numbers[name][np.append(translation.fixed, translation.random)] = own.round(8) + 0.0
    level = np.concatenate([np.arange(size) + 1 for size in sizes])
    keys = [
        np.tile(np.arange(count) + 1, len(level)),
        np.repeat(np.arange(len(sizes)) + 1, np.multiply(sizes, count)),
        np.repeat(level, count),
    ]
    table = pl.DataFrame({str(i): key for i, key in enumerate(keys)})
    table = table.select(pl.col(str(i)).cast(pl.String).str.pad_start(width) for i, width in enumerate((4, 3, 9)))
    write_columns(
        table.with_columns(**numbers), folder / "solutions", f"trait/effect level  {'          '.join(numbers)}\n"
    )
    if raw:
        labels = (pl.int_range(1, own.levels + 1, eager=True) if own.labels is None else own.labels for own in effects)
        ids = (
            pl.concat(own.cast(pl.String) for own in labels)
            .str.replace_all(" ", "_")
            .gather(np.repeat(np.arange(len(level)), count))
        )
        heading = f"trait effect level original_id {' '.join(numbers)}\n"
        write_columns(table.with_columns(id=ids, **numbers), folder / "solutions.orig", heading)


def write_residuals(layout: Layout, content: Content, folder: Path) -> None:
    design, (beta, u) = layout.design, (content.tables[name]["estimate"].to_numpy() for name in ("fixed", "random"))
    fitted = prediction.fitted(design, beta, prediction.deviations(design, beta, u))
    columns = np.hstack([prediction.by_row(design, own) for own in (fitted, design.y - fitted)])
    write_columns(pl.DataFrame(np.nan_to_num(columns), orient="row"), folder / "yhat_residual")


def write_columns(table: pl.DataFrame, path: Path, heading: str = "") -> None:
    with path.open("wb", buffering=0) as file:
        file.write(heading.encode())
        table.write_csv(
            file, include_header=False, separator=" ", quote_style="never", float_precision=8, float_scientific=False
        )


def _as_iterated(translation: Translation, layout: Layout, theta: Vector, values: Vector) -> Vector:
    """PCG from zero, preconditioned by C's diagonal D, ends at the solution x with N'Dx = 0, for C's null space N."""
    design, null = layout.design, layout.basis.null
    matrices = design.parameters.matrices(theta)
    precision = design.residual.precision(matrices[len(design.terms) :])
    fixed, diagonal = design.fixed_sums(precision.diagonal(), power=2), []
    inverses = [np.diag(np.linalg.pinv(matrix)) for matrix in matrices]
    for term, slot, equations, own in translation.grouped:
        fixed[np.isin(translation.fixed, equations)] = own * inverses[term][slot]
    for each, inverse in zip(design.terms, inverses, strict=False):
        blocks = np.einsum("laa->la", each.level_blocks(precision)) if each.groups else 0
        diagonal.append(
            (blocks + np.outer(each.structure.inverse_diagonal, inverse)).ravel()
            if each.groups
            else np.zeros(each.z.shape[1])
        )
    of_animals = sp.csr_array((null.shape[0], len(translation.random)))
    if design.has_fixed_groups:
        parts = column_blocks(null.shape[0], len(translation.random))
        of_animals = sp.vstack([sp.csr_array(design.group_effects(null[part].toarray().T).T) for part in parts])
    null = sp.csr_array(sp.hstack([null, of_animals]))
    scaled = null @ sp.diags_array(np.concatenate([np.where(fixed > 0, fixed, 1), *diagonal]))
    return values - null.T @ splu(sp.csc_array(scaled @ null.T)).solve(scaled @ values)
