"""Marginal means: a factor's levels averaged evenly over the other factors, with covariates at their means."""

from collections.abc import Sequence

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Mask, Sparse
from mme.errors import InputError, ModelError, suggestion
from mme.inference.functions import Functions
from mme.io.tables import Table
from mme.linalg.products import compact
from mme.model.coding import Factor, TermCoder
from mme.model.design import Design
from mme.model.formula.linear import compact_name

MAX_COEFFICIENTS = 2e7


def mean_functions(design: Design, records: pl.DataFrame | None, factors: Sequence[str]) -> Functions:
    parts, columns = [], len(design.fixed_names)
    for factor in factors:
        found, known = False, []
        for t, (fixed, own) in enumerate(zip(design.fixed, design.fixed_slices, strict=True)):
            variables = [variable for coder in fixed.coders for variable in coder.factor_variables]
            known += [variable.name for variable in variables]
            names = {compact_name(name): v for v in variables for name in (v.expression.names[0], v.name)}
            chosen = [
                names.get(compact_name(part))
                for part in ([factor] if compact_name(factor) in names else factor.split(":"))
            ]
            if all(chosen):
                found, target = True, tuple(dict.fromkeys(v.expression.names[0] for v in chosen if v))
                labels, rows, complete = _means(
                    fixed.coders, target, Table(records, "the table of records"), design.record[design.rows_of(t)]
                )
                if fixed.groups:  # genetic groups, at their mean shares
                    shares = design.fixed_sums((design.trait == t) / design.counts[t])[own][fixed.size :]
                    rows = compact(sp.hstack([rows, np.tile(shares, (len(labels), 1))]))
                rows = sp.csr_array((rows.data, rows.indices + own.start, rows.indptr), (len(labels), columns))
                name = ":".join(variable.name for variable in chosen if variable)
                parts.append(
                    Functions([f"mean {name}[{x}]" for x in labels], [design.traits[t]] * len(labels), rows, complete)
                )
        if not found:
            hint = suggestion(factor, dict.fromkeys(known)) if known else "It has no fixed factors."
            raise InputError(f"The model has no fixed factor '{factor}' to give means for. {hint}")
    return Functions.joined(parts, columns)


def _means(
    coders: list[TermCoder], target: tuple[str, ...], table: Table, rows: Codes
) -> tuple[pl.Series, Sparse, Mask]:
    wanted = Factor.learn(target, table, rows)[0]
    levels = pl.DataFrame(wanted.cells, list(target), orient="row").with_row_index("#mean")
    grids = [_grid(group, target, table, rows) for group in _nested_groups(coders, table, rows)]
    blocks, complete = [], np.ones(len(wanted), bool)
    for coder in coders:
        own, weights = (
            set(coder.factor.columns if coder.factor else ()),
            levels.with_columns(pl.lit(1.0).alias("#weight")),
        )
        for grid in (grid for grid in grids if own & set(grid.columns)):
            shared = [column for column in grid.columns if column in target]
            margin = grid.group_by(c for c in grid.columns if c in own or c in target).agg(pl.sum("#share"))
            if len(weights) * len(margin) / (margin.n_unique(shared) if shared else 1) > MAX_COEFFICIENTS:
                raise ModelError(
                    f"The means of {':'.join(target)} involve too many cells of {coder.name}. Use contrasts."
                )
            weights = weights.join(margin, shared) if shared else weights.join(margin, how="cross")
            weights = weights.with_columns(pl.col("#weight") * pl.col("#share")).drop("#share")
        mean, cell = weights["#mean"].to_numpy(), np.zeros(len(weights), int)
        if coder.factor:
            cell = coder.factor.cell_of([weights[column].to_numpy() for column in coder.factor.columns])
        complete[mean[cell < 0]] = False
        shape, filled = (len(wanted), len(coder.factor or [0])), cell >= 0
        shares = sp.csr_array((weights["#weight"].to_numpy()[filled], (mean[filled], cell[filled])), shape)
        at_mean = [
            c.variable.expression.evaluate(lambda name: table.numbers(name)[rows].mean(keepdims=True))
            for c in coder.covariates
        ]
        for block in coder.assemble(None, [c.expand(x) for c, x in zip(coder.covariates, at_mean, strict=True)]):
            blocks.append(shares * (1.0 if block.values is None else block.values[0]))
    return wanted.labels, compact(sp.hstack(blocks)), complete


def _nested_groups(coders: list[TermCoder], table: Table, rows: Codes) -> list[list[str]]:
    """Group the factors that are nested, in the data or by the formula. Each group lists the coarsest first."""
    terms = [set(coder.factor.columns) for coder in coders if coder.factor]
    size = {column: len(Factor.learn((column,), table, rows)[0]) for column in sorted(set().union(*terms))}
    within = {a: set.intersection(*(term for term in terms if a in term)) for a in size}
    groups: list[list[str]] = []
    for a in sorted(size, key=lambda column: (len(within[column]), size[column])):

        def nested(b: str, a: str = a) -> bool:
            by_formula = b in within[a] and a not in within[b]
            return by_formula or (size[b] > 1 and len(Factor.learn((a, b), table, rows)[0]) == max(size[a], size[b]))

        joined = [group for group in groups if any(map(nested, group))]
        groups = [group for group in groups if group not in joined] + [[b for group in joined for b in group] + [a]]
    return groups


def _grid(group: list[str], target: tuple[str, ...], table: Table, rows: Codes) -> pl.DataFrame:
    """Return the observed cells of nested factors, weighted so that each factor is averaged within those above it."""
    order = sorted(group, key=lambda column: column not in target)
    cells = pl.DataFrame(Factor.learn(tuple(order), table, rows)[0].cells, order, orient="row")
    share = pl.lit(1.0)
    for i, column in enumerate(order):
        if column not in target:
            share /= pl.col(column).n_unique().over(order[:i]) if i else pl.col(column).n_unique()
    return cells.with_columns(share.alias("#share"))
