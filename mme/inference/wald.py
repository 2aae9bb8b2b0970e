"""Wald tests: of each fixed term after all terms that do not contain it (type II), or of the user's functions."""

from dataclasses import replace

import numpy as np
import polars as pl
import scipy  # scipy.special loads on first use
import scipy.sparse as sp

from mme.equations.selection import equations_like
from mme.equations.system import Equations
from mme.errors import ModelError
from mme.inference.contrasts import Tester
from mme.inference.functions import Functions
from mme.linalg.products import echelon
from mme.model.design import Design, FixedEffects
from mme.model.groups import with_explicit_groups
from mme.model.sources.matrices import fixed_from_matrix

# A term with more effects gets its statistic from two fits, and its denominator from a sample of this many.
_MOST_FUNCTIONS = 200
_SCHEMA = {"term": pl.String, "trait": pl.String, "df": pl.Int64, "denominator_df": pl.Float64, "statistic": pl.Float64}
_Row = tuple[str, str | None, int, float | None, float | None]


def hypothesis_test(tester: Tester, functions: Functions) -> pl.DataFrame:
    """Test that all these functions are zero, trait by trait."""
    for name in np.array(functions.names)[~functions.estimable(tester.equations.layout.basis.null)][:1]:
        raise ModelError(
            f"'{name}' is not estimable, so it cannot be tested. Use differences between connected levels."
        )
    rows: list[_Row] = []
    for trait in [None] if None in functions.traits else dict.fromkeys(functions.traits):
        own = functions.rows[np.array([trait in (None, other) for other in functions.traits])]
        own = own[echelon(own)[1] >= 0]
        statistic, freedom = tester.joint(own) if own.shape[0] else (None, None)
        rows.append(("hypothesis", trait, own.shape[0], freedom, statistic))
    return _table(rows)


def term_tests(tester: Tester) -> pl.DataFrame:
    design, rows = with_explicit_groups(tester.equations.design), list[_Row]()
    for trait, fixed in enumerate(design.fixed):
        variables = {coder.name: set(coder.variables) for coder in fixed.coders}
        terms = fixed.names["term"].unique(maintain_order=True).to_list()
        for term in (term for term in terms if variables.get(term, True)):
            others = [
                other
                for other in terms
                if other != term and not variables.get(other, set()) > variables.get(term, {None})
            ]
            rows.append((term, design.traits[trait], *_term_test(tester, design, trait, others, term)))
    return _table(rows)


def _term_test(
    tester: Tester, design: Design, trait: int, others: list[str], term: str
) -> tuple[int, float | None, float | None]:
    """The term's effects, fitted last in a model with `others`, estimate its type II functions."""
    full = tester.equations

    def submodel(terms: list[str]) -> Equations:
        fixed = list(design.fixed)
        fixed[trait] = _with_terms(fixed[trait], terms, full.design.counts[trait])
        equations = equations_like(full, replace(design, fixed=fixed))
        equations.set(full.theta)
        return equations

    equations = submodel([*others, term])
    own = equations.design.fixed_names.select((pl.col("term") == term) & (pl.col("trait") == full.design.traits[trait]))
    columns = np.setdiff1d(np.flatnonzero(own.to_series()), equations.layout.basis.zeroed)
    if not len(columns):
        return 0, None, None
    sample = columns[np.unique(np.linspace(0, len(columns) - 1, _MOST_FUNCTIONS).round().astype(int))]
    statistic, freedom = Tester(equations, tester.spread).joint(sp.eye_array(len(own), format="csr")[sample])
    if len(sample) < len(columns):
        statistic = submodel(others).sum_of_squares() - equations.sum_of_squares()
    return len(columns), freedom, statistic


def _with_terms(fixed: FixedEffects, terms: list[str], rows: int) -> FixedEffects:
    """Return X with these terms alone, in this order."""
    names = fixed.names["term"].to_numpy()
    columns = np.concatenate([np.empty(0, int), *(np.flatnonzero(names == term) for term in terms)])
    if not fixed.coders:
        return replace(fixed_from_matrix(sp.csc_array(fixed.matrix(rows))[:, columns]), names=fixed.names[columns])
    owners = [coder.name for coder in fixed.coders for _ in range(coder.block_count)]
    blocks = [block for term in terms for block, owner in zip(fixed.blocks, owners, strict=True) if owner == term]
    # Genetic groups follow the blocks in X, whatever their place in the order.
    extra = columns >= (first := sum(block.size for block in fixed.blocks))
    places = np.argsort(extra, kind="stable")
    term_place = np.repeat(np.arange(len(terms)), [np.count_nonzero(names == term) for term in terms])
    preference = np.lexsort((np.argsort(fixed.preference)[columns[places]], term_place[places]))
    rest = fixed.rest[:, columns[extra] - first] if extra.any() else None
    return FixedEffects(blocks, fixed.names[columns[places]], preference, rest=rest)


def _table(rows: list[_Row]) -> pl.DataFrame:
    table = pl.DataFrame(rows, _SCHEMA, orient="row")
    count, freedom, wald = (table[name].cast(pl.Float64).to_numpy() for name in ("df", "denominator_df", "statistic"))
    ratio = wald / np.maximum(count, 1)
    p = np.where(np.isinf(freedom), scipy.special.chdtrc(count, wald), scipy.special.fdtrc(count, freedom, ratio))
    return table.with_columns(statistic=ratio, p=p).fill_nan(None)
