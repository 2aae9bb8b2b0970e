"""Which columns of a pedigree hold the animal and its parents: as given, by heading, or by a guess that is tested."""

import re
from typing import Any

from mme.errors import InputError, listing
from mme.io.headings import role_of, vocabulary, words_of
from mme.io.pedigree.guessing import Columns, guessed_columns
from mme.io.sniffing import NUMBER, looks_like_header
from mme.io.tables import Table
from mme.runtime.journal import note

_ANCESTORS = vocabulary("pgs pgd mggs grandsire granddam grandfather grandmother parent recipient donor farfar farmor")
_FACTS_OF_A_PARENT = vocabulary("age breed year birth born name ebv index herd line parity weight group")


def given_columns(option: Any) -> list[str] | None:
    """Return the three parts of ID,SIRE,DAM. One parent may be left empty."""
    if option is None:
        return None
    parts = option.split(",") if isinstance(option, str) else option
    if isinstance(parts, list | tuple) and len(parts) == 3:
        names = ["" if part is None else str(part).strip() for part in parts]
        if names[0] and any(names[1:]):
            return names
    raise InputError(
        f"--pedigree-columns is {option!r}. Give three headings or positions, as ID,SIRE,DAM; "
        "leave a parent empty if the pedigree has no column for it."
    )


def is_header(rows: list[list[str]], given: list[str] | None = None, fam: bool = False) -> bool:
    """Tell whether the first row names the columns. `given` is from `given_columns`; a .fam has no header as a rule."""
    top_row = [cell for cell in rows[0] if cell]
    named = {name.casefold() for name in given or () if name and not name.isdigit()}
    if named and named <= {cell.casefold() for cell in top_row}:
        return True
    if sum(role_of(cell) is not None for cell in top_row) >= 2:
        return True
    if fam or not looks_like_header(rows):
        return False
    # All is text. IDs recur further down or hold digits, as headings seldom do.
    below = {cell for row in rows[1:] for cell in row}
    if below & set(top_row):
        return False
    numbered = all(re.search(r"\d", cell) for cell in top_row[:3])
    generic = all(_is_generic_heading(cell, place) for place, cell in enumerate(top_row))
    return generic or not numbered or any(NUMBER.fullmatch(row[0]) for row in rows[1:])


def _is_generic_heading(cell: str, place: int) -> bool:
    """Tell a heading such as V1 or col_0, which only numbers its column."""
    return bool(re.fullmatch(rf"(V|X|col|column|parent|P)_?[{place}{place + 1}]", cell, re.I))


def has_columns(table: Table, given: list[str]) -> bool:
    """Tell whether a table has all the headings in `given`. Positions suit any table."""
    return all(not name or table.has(name) or name.isdigit() for name in given)


def pedigree_columns(table: Table, given: list[str] | None) -> Columns:
    """Return the column of each role, with a note unless the headings leave nothing to guess."""
    names = [name for name in table.names if name and not name.startswith("Unnamed: ")]
    columns = _as_given(table, given) if given else guessed_columns(table, names)
    others = [name for name in names if name not in columns.values()]
    if "dam" in columns:
        for role in ("mgs", "mgd"):
            named = [name for name in others if role_of(name) == role]
            if len(named) == 1:
                columns[role] = named[0]
    unused = [name for name in others if name not in columns.values() and _sounds_like_ancestor(name)]
    if unused:
        note(f"{table.name}: {listing(unused)} may hold parents or grandparents, but is not used.")
    return columns


def _as_given(table: Table, given: list[str]) -> Columns:
    columns = {}
    for role, name in zip(("id", "sire", "dam"), given, strict=True):
        if name.isdigit() and not table.has(name):
            if not 1 <= int(name) <= len(table.names):
                raise InputError(f"{table.name} has no column {name}. Give positions from 1 to {len(table.names)}.")
            name = table.names[int(name) - 1]
        if role == "dam" and role_of(name) == "mgs":
            role = "mgs"
        if name:
            columns[role] = table.resolve(name)
    if len(set(columns.values())) < len(columns):
        raise InputError(f"--pedigree-columns names a column of {table.name} twice. Give each role its own.")
    return columns


def _sounds_like_ancestor(heading: str) -> bool:
    words = [word.rstrip("0123456789") for word in words_of(heading)]
    if _FACTS_OF_A_PARENT.intersection(words):
        return False
    return any(word in _ANCESTORS or role_of(word) in ("sire", "dam", "mgs", "mgd") for word in (*words, heading))
