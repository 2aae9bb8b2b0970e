"""A model whose fixed effects are α = K'β, for as many independent estimable functions as X has rank."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mme.arrays import Mask, Matrix, Sparse
from mme.equations.basis import TraitBasis, trait_basis
from mme.equations.layout import Layout
from mme.errors import ModelError
from mme.inference.functions import read_functions
from mme.io.tables import Table
from mme.linalg.ginverse import column_blocks, estimable
from mme.linalg.products import clean_product, compact, echelon
from mme.model.design import Design, FixedEffects
from mme.model.sources.formulas import FormulaSource
from mme.model.sources.genomics import Genomics
from mme.model.sources.matrices import MatrixSource, fixed_from_matrix
from mme.model.sources.numbered import NumberedSource


@dataclass(frozen=True)
class Reparameterised:
    source: "Source"
    functions: Sparse  # (r, p)
    names: tuple[str, ...]

    @classmethod
    def checked(cls, source: "Source", layout: Layout, given: Any) -> "Reparameterised":
        if any(term.groups for term in layout.terms):
            raise ModelError(
                "Fixed groups are part of the breeding values and cannot be reparameterised. Use contrasts."
            )
        functions, rank = read_functions(layout.design, given), layout.basis.rank
        faults = {
            "is not estimable": ~functions.estimable(layout.basis.null),
            "mixes traits": np.array([trait is None for trait in functions.traits], bool),
            "follows from the functions before it": echelon(functions.rows)[1] < 0,
        }
        for cause, wrong in faults.items():
            for name in np.array(functions.names)[wrong][:1]:
                raise ModelError(f"{name} {cause}. K needs {rank:,} independent estimable functions.")
        if len(functions) != rank:
            raise ModelError(
                f"X has rank {rank:,}, but K has {len(functions):,} functions. Add independent estimable ones."
            )
        return cls(source, functions.rows, tuple(functions.names))

    @property
    def formulas(self) -> tuple[str, ...]:
        return self.source.formulas

    def with_responses(self, names: Sequence[str], values: Matrix) -> "Reparameterised":
        return replace(self, source=self.source.with_responses(names, values))

    def design(self) -> Design:
        design, changed = self.source.design(), []
        if len(design.fixed_names) != self.functions.shape[1]:
            raise ModelError("These records lack a level that K names. Reparameterise a model of these records.")
        for fixed, own, rows in zip(design.fixed, design.fixed_slices, design.counts, strict=True):
            basis, functions = trait_basis(fixed, rows), self.functions[:, own]
            mine = np.diff(functions.indptr) > 0
            # X K(K'K)⁻¹ = XL for any L with K'L = I, and this one keeps what sparsity there is.
            inverse = _inverse(functions[mine] @ basis.back)
            names = pl.select(term=pl.Series(self.names, dtype=pl.String).filter(mine), level=pl.lit(None, pl.String))
            recode = partial(_recoded, fixed, basis, inverse) if fixed.recode else None
            x = sp.csc_array(clean_product(basis.matrix(rows), inverse))
            changed.append(replace(fixed_from_matrix(x), names=names, recode=recode))
        return replace(design, fixed=changed)


Source = FormulaSource | MatrixSource | NumberedSource | Reparameterised


def original(source: Source) -> FormulaSource | MatrixSource | NumberedSource:
    return original(source.source) if isinstance(source, Reparameterised) else source


def genomics_of(source: Source) -> Genomics | None:
    return getattr(original(source), "genomics", None)


def records_of(source: Source) -> pl.DataFrame | None:
    return base.records if isinstance(base := original(source), FormulaSource) else None


def _inverse(matrix: Sparse) -> Sparse:
    size = matrix.shape[0]
    if not size:
        return matrix
    factor, identity = splu(sp.csc_array(matrix)), sp.eye_array(size, format="csc")
    return compact(
        sp.hstack([sp.csc_array(factor.solve(identity[:, part].toarray())) for part in column_blocks(size, size)])
    )


def _recoded(fixed: FixedEffects, basis: TraitBasis, inverse: Sparse, table: Table) -> tuple[Sparse, Mask]:
    assert fixed.recode
    rows, complete = fixed.recode(table)
    return rows @ basis.back @ inverse, complete & estimable(rows, basis.null)
