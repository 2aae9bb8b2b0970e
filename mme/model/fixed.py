"""The fixed part of a formula, as the blocks of X."""

from functools import partial

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Sparse
from mme.io.tables import Table
from mme.model.coding import Block, Rows, TermCoder
from mme.model.design import FixedEffects, incidence_matrix
from mme.model.formula.grammar import Term, term_name
from mme.mpi import collectives
from mme.runtime.journal import note

_FACTOR_WORDS = {"herd", "hys", "hy", "cg", "flock", "farm", "sire", "dam", "id", "animal", "block", "site", "pen"}
_FACTOR_WORDS |= {"line", "breed", "group", "batch", "litter", "family", "plot", "season", "subject", "cage"}
_DATE = r"^(\d{4}[-/]\d\d[-/]\d\d|\d\d?[./-]\d\d?[./-]\d{4}|\d\d?[ -]\p{L}{3}[ -]\d{4})"
_DRESSED_NUMBER = (
    r"^[(<>\p{Sc}\u2212\u2013-]* ?\d[\d.,]*( ?[)%\p{Sc}-]| ?(kg|g|cm|mm|lbs?)| \p{L}{1,6})?$"  # 12%, 31 kg
)
_FEW_LEVELS = 10  # so few are doses or classes


def fixed_effects(terms: tuple[Term, ...], table: Table, rows: Rows) -> FixedEffects:
    coders, blocks, preference, reference, start = [], [], [np.empty(0, int)], [np.empty(0, bool)], 0
    earlier: list[set] = []
    for term in terms:
        coder, own = TermCoder.learn(term_name(term), term, table, rows)
        if len(term) == 1:
            _warn_of_codes(coder, own[0])
        order, left_out = _as_r_keeps(coder, earlier)
        if coder.factor and not coder.covariates:
            earlier.append(set())  # a factor spans the intercept, whether or not the formula has one
        earlier.append(set(term))
        for block in own:
            preference.append(start + order)
            reference.append(left_out)
            start += block.size
        coders.append(coder)
        blocks += own
    names = [coder.labels.to_frame("level").select(term=pl.lit(coder.name), level="level") for coder in coders]
    empty = pl.DataFrame(schema={"term": pl.String, "level": pl.String})
    order, left_out = np.concatenate(preference), np.concatenate(reference)
    return FixedEffects(blocks, pl.concat([empty, *names]), order, coders, None, left_out, partial(_recoded, coders))


def _recoded(coders: list[TermCoder], table: Table) -> tuple[Sparse, Mask]:
    blocks, complete = [block for coder in coders for block in coder.blocks(table)], np.ones(table.height, bool)
    for block in blocks:
        if block.codes is not None:
            complete &= block.codes >= 0
        if block.values is not None:
            complete &= ~np.isnan(block.values)
    return incidence_matrix(blocks, table.height), complete


def _as_r_keeps(coder: TermCoder, earlier: list[set]) -> tuple[Codes, Mask]:
    """Order a term's cells as R's model.matrix does, followed by the first levels that its contrasts leave out."""
    if coder.factor is None:
        return np.zeros(1, int), np.zeros(1, bool)
    cells, term = coder.factor.cells, set(coder.variables)
    margins = [term - {variable} for variable in coder.factor_variables]
    contrasted = [any(margin <= other and (margin or not other) for other in earlier) for margin in margins]
    left_out = (cells[:, contrasted] == 0).any(axis=1)
    return np.lexsort((*cells.T, left_out)), left_out


def _warn_of_text(name: str, levels: pl.Series) -> None:
    """Note a column that is a factor only because of how its dates or numbers are written."""
    if levels.str.contains(_DATE).all():
        note(f"{name} holds dates and is fitted as a factor, with a level for each. For a trend, give a number.")
    elif (
        len(levels) > _FEW_LEVELS
        and (dressed := levels.filter(levels.str.contains(_DRESSED_NUMBER))).len() > len(levels) / 2
    ):
        note(
            f"{name} holds text such as '{dressed[0]}' and is fitted as a factor of {len(levels):,} levels. For a "
            f"covariate, give plain numbers; for a factor, write C({name})."
        )


def _warn_of_codes(coder: TermCoder, block: Block) -> None:
    variable, values = coder.variables[0], block.values
    if variable.kind == "column" and coder.factor and coder.factor.labels.dtype == pl.String:
        _warn_of_text(coder.name, coder.factor.labels)
    named_so = variable.name.casefold().removesuffix("id").rstrip("_.") in _FACTOR_WORDS
    if named_so and values is not None and collectives.everywhere((values == np.round(values)).all()):
        note(f"{coder.name} holds numbers and is fitted as a covariate. If they are codes, write C({coder.name}).")
