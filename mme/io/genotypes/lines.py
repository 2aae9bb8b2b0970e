"""Genotypes as text with a line for each animal: BLUPF90's strings of calls, and PLINK's .raw."""

import codecs
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

import numpy as np
import polars as pl

from mme.errors import InputError
from mme.io.genotypes.alleles import Heading, plink_markers
from mme.io.genotypes.assembly import UNNAMED, GenotypeFile, new_genotypes, rounded_calls, with_fractions
from mme.io.genotypes.calls import NO_CALL, Dosages, Genotypes, check_room, packed
from mme.io.genotypes.no_calls import NoCalls, advice_on


class _Row(NamedTuple):
    line: int
    animal: bytes
    values: np.ndarray  # calls as bytes, or dosages as floats
    text: bytes  # of the values


def filled_lines(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Yield the lines that are not blank, with their numbers from 1."""
    for number, line in enumerate(file, 1):
        if not line.isspace():
            yield number, line.removeprefix(codecs.BOM_UTF8)


def decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeError:
        return text.decode("cp1252", "replace")


def read_strings(file: IO[bytes], name: str, no_calls: NoCalls) -> Genotypes:
    """Read lines of an ID and one string: a digit for each call, or four characters such as 1.25 for each dosage."""
    call_of_character = no_calls.call_of_character("5")

    def rows() -> Iterator[_Row]:
        for number, line in filled_lines(file):
            cells = line.split()
            if len(cells) != 2:
                raise InputError(f"{name}, line {number}: give an ID, then one unbroken string of 0, 1, 2 and 5.")
            animal, text = cells
            if text[1:2] == b"." and len(text) % 4 == 0:
                yield _Row(number, animal, _dosages(np.frombuffer(text, "S4"), no_calls), text)
            else:
                yield _Row(number, animal, call_of_character[np.frombuffer(text, np.uint8)], text)

    return _from_rows(name, rows(), None)


def read_raw(file: IO[bytes], name: str, headings: list[str], no_calls: NoCalls) -> GenotypeFile:
    """Read the lines below the header of a .raw file. `headings` are those of the markers."""
    call_of_character = no_calls.call_of_character("N")
    families = []

    def rows() -> Iterator[_Row]:
        for number, line in filled_lines(file):
            cells = line.split(None, 6)
            cells += [b""] * (7 - len(cells))  # a short line is refused later, for its lack of markers
            family, animal, *_, text = cells
            families.append(decoded(family))
            # Where each call is one character, no cell needs to be parsed.
            characters = np.frombuffer(text.rstrip().replace(b"NA", b"N"), np.uint8)
            if len(characters) == 2 * len(headings) - 1 and (characters[1::2] <= ord(" ")).all():
                values = call_of_character[characters[::2]]
            else:
                values = _dosages(text.replace(b"NA", b"nan").split(), no_calls)
            yield _Row(number + 1, animal, values, text)

    genotypes = _from_rows(name, rows(), plink_markers(name, headings))
    return GenotypeFile(genotypes, families)


def _dosages(cells: list[bytes] | np.ndarray, no_calls: NoCalls) -> Dosages:
    """Parse cells, with NaN for no call. Other text becomes -inf, which is then refused as out of range."""
    try:
        return no_calls.erased(np.array(cells).astype(np.float32))
    except ValueError:
        text = pl.Series([decoded(cell) for cell in cells], dtype=pl.String)
        numbers = text.cast(pl.Float32, strict=False).fill_null(-np.inf).to_numpy()
        return no_calls.erased(np.where(text.is_in(no_calls.texts), np.nan, numbers))


def _from_rows(name: str, rows: Iterable[_Row], markers: list[Heading] | None) -> Genotypes:
    """Check and pack the rows. Without `markers`, the first row tells how many there are."""
    ids: list[str] = []
    calls = []
    fractions: list[tuple[int, Dosages]] = []
    marker_count = len(markers) if markers else 0
    for row in rows:
        marker_count = marker_count or len(row.values)
        _check_row(name, row, marker_count)
        if row.values.dtype == np.uint8:
            calls.append(packed(row.values))
        else:
            row_calls, are_whole = rounded_calls(row.values)
            calls.append(row_calls)
            if not are_whole:
                fractions.append((len(ids), row.values))
        ids.append(decoded(row.animal).strip('"'))
        if len(ids) % 1024 == 0:
            bytes_per_genotype = 4.5 if fractions else 0.5
            check_room(name, len(ids) * marker_count * bytes_per_genotype)
    genotypes = new_genotypes(name, ids, markers or [UNNAMED] * marker_count, np.array(calls))
    return with_fractions(genotypes, fractions)


def _check_row(name: str, row: _Row, marker_count: int) -> None:
    if len(row.values) != marker_count:
        raise InputError(
            f"{name}, line {row.line}: {len(row.values):,} markers, where {marker_count:,} should be. Correct it."
        )
    highest = NO_CALL if row.values.dtype == np.uint8 else 2
    wrong = (row.values < 0) | (row.values > highest)
    if not wrong.any():
        return
    marker = int(wrong.argmax())
    cells = row.text.split()
    if len(cells) == marker_count:
        cell = cells[marker]
    else:
        width = len(row.text) // marker_count
        cell = row.text[marker * width : (marker + 1) * width]
    raise InputError(f"{name}, line {row.line}: marker {marker + 1} is no genotype. {advice_on(decoded(cell))}")
