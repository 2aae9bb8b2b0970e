"""Genotypes from a table or an array with a column for each marker, read a block of markers at a time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Codes, Matrix, Vector
from mme.errors import InputError, listing
from mme.io.genotypes.alleles import Heading, plink_markers
from mme.io.genotypes.assembly import UNNAMED, GenotypeFile, new_genotypes, rounded_calls, with_fractions
from mme.io.genotypes.calls import Dosages, Genotypes
from mme.io.genotypes.no_calls import NoCalls, advice_on
from mme.io.headings import role_of
from mme.io.tables import Table
from mme.runtime.journal import note

PLINK_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_FAMILY_HEADINGS = ("fid", "#fid", "family", "familyid", "family_id")
_NOT_MARKERS = (*_FAMILY_HEADINGS, "sid", "pat", "mat", "sex", "phenotype", "pheno1")
_BLOCK_CELLS = 1 << 26


def read_table(table: Table, no_calls: NoCalls) -> GenotypeFile:
    """The table has no missing codes of its own, so that none can erase an ID."""
    plink_id = next((name for name in table.names if name.casefold() in ("iid", "#iid")), None)
    family_column = next((name for name in table.names if name.casefold() in _FAMILY_HEADINGS), None)
    first_column = next((name for name in table.names if name != family_column), table.names[0])
    id_column = plink_id or table.column_of("id") or first_column
    ids = table.labels(id_column)
    look_like_calls = ids.dtype.is_integer() and ids.is_between(0, 2).all() and ids.is_duplicated().any()
    if look_like_calls and not role_of(id_column) and not plink_id:
        raise InputError(
            f"{table.name}: the first column, {id_column}, holds calls. Put the animals' IDs first, headed id."
        )
    families = table.column(family_column).cast(pl.String).to_list() if family_column else None

    names = _marker_columns(table, id_column, is_plink=bool(plink_id))
    has_header = table.names != [f"V{i + 1}" for i in range(len(table.names))]
    if plink_id:
        markers = plink_markers(table.name, names)
    elif has_header:
        markers = [(name, None, None) for name in names]
    else:
        markers = [UNNAMED] * len(names)
    blocks = (_table_block(table, names[part], no_calls) for part in _block_slices(len(ids), len(names)))
    return GenotypeFile(_from_blocks(table.name, ids, markers, blocks, no_calls), families)


def _marker_columns(table: Table, id_column: str, is_plink: bool) -> list[str]:
    """Return the headings of the markers, with a note on any other column that is not one of PLINK's own."""
    names = [name for name in table.names if name and name != id_column]
    others = [name for name in names if name.casefold() in _NOT_MARKERS or role_of(name)]
    unexpected = [name for name in others if not (is_plink and name.upper().lstrip("#") in PLINK_COLUMNS)]
    if unexpected:
        note(f"{table.name}: {listing(unexpected)} left out, since the heading is not that of a marker.")
    return [name for name in names if name not in others]


def _table_block(table: Table, names: list[str], no_calls: NoCalls) -> Matrix:
    table.release()
    table.load(names)
    if len(names) == 1 and table.column(names[0]).cast(pl.String).str.contains("^[0125]{10,}$").any():
        raise InputError(f"{table.name} has strings of calls. Save it with no header, and blanks after the IDs.")
    return np.column_stack([_marker_dosages(table, name, no_calls) for name in names])


def _marker_dosages(table: Table, name: str, no_calls: NoCalls) -> Vector:
    column = table.column(name)
    if column.dtype.is_numeric():
        return column.cast(pl.Float64).to_numpy()
    text = column.cast(pl.String)
    numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    wrong = numbers.is_null() & text.is_not_null() & ~text.is_in(no_calls.texts)
    if wrong.any():
        row = wrong.arg_true()[0]
        raise table.fault(row, f"the marker {name} holds text. {advice_on(text[row])}")
    return numbers.to_numpy()


def read_array(ids: Any, values: Any, no_calls: NoCalls) -> Genotypes:
    """Read (animals, markers) dosages, in which NaN or a mask stands for no call."""
    values = np.asanyarray(values)
    ids = [str(animal) for animal in ids]
    if values.ndim != 2 or len(values) != len(ids) or values.dtype.kind not in "fiub":
        raise InputError(f"The genotypes need an array of numbers with a row for each of the {len(ids):,} IDs.")
    blocks = (np.ma.filled(values[:, part].astype(float), np.nan) for part in _block_slices(*values.shape))
    return _from_blocks("the genotypes", ids, [UNNAMED] * values.shape[1], blocks, no_calls)


def _block_slices(animals: int, markers: int) -> list[slice]:
    """Cut the markers into blocks that pack into whole bytes."""
    step = 4 * max(_BLOCK_CELLS // max(animals, 1) // 4, 1)
    return [slice(start, start + step) for start in range(0, markers, step)]


def _from_blocks(name: str, ids: Any, markers: list[Heading], blocks: Iterable[Matrix], no_calls: NoCalls) -> Genotypes:
    calls: list[Codes] = []
    fractions: list[tuple[Any, Dosages]] = []
    start = 0
    for as_written in blocks:
        stop = start + as_written.shape[1]
        dosages = no_calls.erased(as_written)
        if fault := _first_fault(as_written, dosages, no_calls):
            row, column, advice = fault
            marker = markers[start + column][0] or start + column + 1
            raise InputError(f"{name}: animal {ids[row]} has {as_written[row, column]:g} at marker {marker}. {advice}")
        block_calls, are_whole = rounded_calls(dosages)
        calls.append(block_calls)
        if not are_whole:
            fractions.append((np.s_[:, start:stop], dosages.astype(np.float32)))
        start = stop
    all_calls = np.ascontiguousarray(np.hstack(calls or [np.empty((0, 0))]))
    return with_fractions(new_genotypes(name, ids, markers, all_calls), fractions)


def _first_fault(as_written: Matrix, dosages: Dosages, no_calls: NoCalls) -> tuple[int, int, str] | None:
    """Return the row and column of a cell that is no dosage, and the remedy. `dosages` have NaN for the codes."""
    out_of_range = (dosages < 0) | (dosages > 2)
    # Calls coded -1, 0 and 1 must not pass even where -1 is declared as no call.
    may_be_centred = out_of_range.any() or -1 in no_calls.numbers
    if may_be_centred and (as_written == -1).mean() > 0.1 and not (dosages > 1).any():
        row, column = np.argwhere(as_written == -1)[0].tolist()
        return row, column, "If the calls are coded -1, 0 and 1, add 1 to them; if -1 stands for no call, write NA."
    if out_of_range.any():
        row, column = np.argwhere(out_of_range)[0].tolist()
        return row, column, advice_on(f"{as_written[row, column]:g}")
    return None
