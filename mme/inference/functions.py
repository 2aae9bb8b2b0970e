"""Linear functions of the fixed effects, from text such as `C(sex)[M] - C(sex)[F]` or from a matrix."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Mask, Sparse
from mme.errors import FormulaError, suggestion
from mme.linalg.ginverse import estimable, function_rows
from mme.linalg.products import compact
from mme.model.design import Design
from mme.model.formula.linear import Names, compact_name, parse_linear
from mme.model.formula.tokens import pointed
from mme.options import as_texts


@dataclass(frozen=True)
class Functions:
    names: list[str]
    traits: list[str | None]  # None for a function of several traits
    rows: Sparse  # (functions, p)
    complete: Mask  # false where a function involves a cell that has no records

    @classmethod
    def joined(cls, parts: "list[Functions]", columns: int) -> "Functions":
        return cls(
            [name for part in parts for name in part.names],
            [trait for part in parts for trait in part.traits],
            compact(sp.vstack([sp.csr_array((0, columns)), *(part.rows for part in parts)])),
            np.concatenate([np.empty(0, bool), *(part.complete for part in parts)]),
        )

    def __len__(self) -> int:
        return len(self.names)

    def estimable(self, null: Sparse) -> Mask:
        return self.complete & estimable(self.rows, null)


def read_functions(design: Design, given: Any, letter: str = "K") -> Functions:
    """Read text, a list of texts, a vector, or a matrix with a column for each function. Text applies to each trait."""
    columns = len(design.fixed_names)
    if (written := as_texts(given)) is not None:
        reader = _Reader(design) if written else None
        return Functions.joined([reader.read(text) for text in written if reader], columns)
    rows = function_rows(given, letter, columns)
    starts = [own.start for own in design.fixed_slices]
    involved = [set(np.searchsorted(starts, own, "right") - 1) for own in np.split(rows.indices, rows.indptr[1:-1])]
    traits = [design.traits[own.pop()] if len(own) == 1 else None for own in involved[: rows.shape[0]]]
    return Functions([f"{letter}[:, {i}]" for i in range(rows.shape[0])], traits, rows, np.ones(rows.shape[0], bool))


class _Reader:
    def __init__(self, design: Design) -> None:
        self._design, self._terms = design, Names(design.fixed_names["term"].unique())
        self._columns: dict[str, dict[str | None, dict[str, int]]] = {}

    def _levels(self, term: str) -> dict[str | None, dict[str, int]]:
        """Return a term's column for each level and trait."""
        if term not in self._columns:
            levels = self._columns[term] = {}
            for column, _, level, trait in self._design.fixed_names.with_row_index().filter(term=term).iter_rows():
                levels.setdefault(level, {})[trait] = column
        return self._columns[term]

    def _resolve(self, text: str, at: int) -> tuple[Hashable, int] | None:
        if not (found := self._terms(text, at)):
            return None
        (term, end), levels = found, self._levels(found[0])
        if None in levels:
            return (term, None), end
        if text[end : end + 1] != "[" or "]" not in text[end:]:
            raise pointed(text, at, end, f"{term} has levels. Name one, as in {term}[{next(iter(levels))}].")
        close = first = text.index("]", end)
        while 0 <= close < end + 1000:  # a level may itself hold a bracket
            level = text[end + 1 : close].strip()
            for spelling in (level, level.strip("'\"`")):
                if spelling in levels or self._is_empty_cell(term, spelling):
                    return (term, spelling), close + 1
            close = text.find("]", close + 1)
        level = text[end + 1 : first]
        wanted = compact_name("[" + level.strip().strip("'\"") + "]")  # so that True finds TRUE
        alike = [known for known in levels if compact_name(f"[{known}]") == wanted]
        if len(alike) == 1:
            return (term, alike[0]), first + 1
        raise pointed(text, end + 1, first, f"{term} has no level '{level}'. {suggestion(level, map(str, levels))}")

    def _is_empty_cell(self, term: str, level: str) -> bool:
        factors = (c.factor for x in self._design.fixed for c in x.coders if c.name == term and c.factor)
        return any(
            len(parts := level.split(":")) == len(factor.levels)
            and all(part in levels.cast(pl.String) for part, levels in zip(parts, factor.levels, strict=True))
            for factor in factors
        )

    def read(self, text: str) -> Functions:
        linear: dict[Any, float] = parse_linear(text, self._resolve, self._terms.names)
        if None in linear:
            raise FormulaError(
                f"'{text}' has a constant term. A function of the effects is compared with 0; remove it."
            )
        parts, columns = [], len(self._design.fixed_names)
        for trait, fixed in zip(self._design.traits, self._design.fixed, strict=True):
            if {term for term, _ in linear} <= set(fixed.names["term"].unique()):
                places = np.array([self._levels(term).get(level, {}).get(trait, -1) for term, level in linear], int)
                known = places >= 0
                row = sp.csr_array(
                    (np.array(list(linear.values()))[known], places[known], [0, known.sum()]), (1, columns)
                )
                parts.append(Functions([text], [trait], row, np.array([known.all()])))
        if not parts:
            raise FormulaError(f"No one trait has all the terms of '{text}'. To compare traits, give a matrix.")
        return Functions.joined(parts, columns)
