"""Genotypes from PLINK's .bed and .raw, BLUPF90's text, a table or an array, read a block at a time."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from mme.errors import InputError, listing
from mme.io.genotypes import NO_CALL, Genotypes, packed, transposed
from mme.io.labels import as_labels
from mme.io.pedigrees import column_of, role_of
from mme.io.tables import Table, is_pandas
from mme.journal import note
from mme.kernels import Codes, Matrix
from mme.memory import available_bytes, outgrow_share
from mme.options import genotype_files

_BED = b"\x6c\x1b\x01"
_FROM_BED, _TO_BED = (2, NO_CALL, 1, 0), (3, 2, 0, 1)  # the first allele is counted, as PLINK does in .raw
_BED_MARKERS, _CELLS = 256, 1 << 26  # of a block
_PLINK_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_STRING_OF_CALLS = re.compile(rb"\s*\S+[ \t]+(\d{3,}|(\d\.\d\d){2,})\s*")
_REMEDY = "Give copies of one allele, from 0 to 2"


def read_genotypes(source: Any, missing: Iterable[object] = ()) -> Genotypes:
    if isinstance(source, Genotypes):
        return source
    if isinstance(source, tuple) and len(source) == 2:
        return _from_array(*source)
    if not isinstance(source, str | os.PathLike):
        indexed = is_pandas(source) and type(source.index).__name__ != "RangeIndex"
        named = indexed and not any(str(name).casefold() in ("id", "iid", "animal") for name in source.columns)
        return _from_table(Table(source.reset_index(names="id") if named else source, "the genotypes", missing))
    path, name = genotype_files(source)[0], os.fspath(source)
    try:
        with path.open("rb") as file:
            head = file.read(3)
        if head == _BED or path.suffix == ".bed":
            return _from_bed(path, head)
        opener: Any = gzip.open if head[:2] == b"\x1f\x8b" else open
        with opener(path, "rb") as text:
            first = next(_lines(text), (0, b""))[1]
            if first.lstrip(b"#").split()[:6] == [column.encode() for column in _PLINK_COLUMNS]:
                return _from_raw(text, name, first.decode(errors="replace").split()[6:])
            if _STRING_OF_CALLS.fullmatch(first):
                text.seek(0)
                return _from_strings(text, name)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{getattr(error, 'filename', None) or name} cannot be read: {cause}. Check the path."
        ) from None
    return _from_table(Table(source, "the genotypes", missing))


def write_bed(genotypes: Genotypes, stem: Path) -> None:
    with open(f"{stem}.bed", "wb") as file:
        file.write(_BED)
        for start in range(0, genotypes.shape[1], _BED_MARKERS):
            calls = np.ascontiguousarray(genotypes.calls[:, start // 4 : (start + _BED_MARKERS) // 4])
            rows = transposed(calls, min(_BED_MARKERS, genotypes.shape[1] - start), _TO_BED)
            rows[:, -1] &= 255 >> 2 * (-len(calls) % 4)
            file.write(rows)
    markers = genotypes.markers.select("chromosome", "marker", pl.lit(0), pl.col("place") + 1, "allele", "other")
    animals = pl.select(family=0, id=genotypes.ids, sire=0, dam=0, sex=0, phenotype=-9)
    for table, ending in ((markers, "bim"), (animals, "fam")):
        table.write_csv(f"{stem}.{ending}", separator="\t", include_header=False)


def _made(
    name: str, ids: Any, markers: Sequence[Sequence[str | None]], calls: Codes, dosages: Matrix | None = None
) -> Genotypes:
    """`markers` has each marker's name, counted allele and other allele."""
    ids = as_labels(pl.Series("id", ids), lambda row, text: InputError(f"{name}, animal {row + 1}: {text}"))
    if not len(ids) or not len(markers):
        raise InputError(f"{name} has no animals or no markers. Give a row for each animal: its ID, then its dosages.")
    for row in ids.is_null().arg_true()[:1]:
        raise InputError(f"{name}: animal {row + 1} has no ID. Give it one, or remove it.")
    table = pl.DataFrame(list(markers), dict.fromkeys(("marker", "allele", "other"), pl.String), orient="row")
    return Genotypes(name, ids, table.with_columns(place=np.arange(len(table))), calls, dosages)


def _lines(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    return ((n, line.removeprefix(codecs.BOM_UTF8)) for n, line in enumerate(file, 1) if not line.isspace())


def _six_columns(path: Path) -> list[list[str]]:
    with path.open("rb") as file:
        rows = [(n, line.decode(errors="replace").split()) for n, line in _lines(file)]
    for number, cells in (row for row in rows if len(row[1]) != 6):
        raise InputError(f"{path}, line {number}: {len(cells)} cells, where PLINK writes 6. Make the files again.")
    return [cells for _, cells in rows]


def _check_room(name: object, needed: float) -> None:
    if needed > available_bytes():
        outgrow_share()
        raise InputError(f"{name} needs about {needed / 1e9:.1f} GB, more than is free. Use a larger machine.")


def _from_bed(path: Path, head: bytes) -> Genotypes:
    if head != _BED:
        raise InputError(f"{path} is not a PLINK file with a row for each marker. Make it with plink --make-bed.")
    markers = [(row[1], row[4], row[5]) for row in _six_columns(path.with_suffix(".bim"))]
    ids = [row[1] for row in _six_columns(path.with_suffix(".fam"))]
    width = -(-len(ids) // 4)
    if (size := path.stat().st_size - len(_BED)) != width * len(markers):
        raise InputError(
            f"{path} does not hold the {len(ids):,} animals of its .fam at the {len(markers):,} markers of its .bim. "
            "Check that the three files belong together and are complete."
        )
    _check_room(path, 2 * size)
    calls = np.empty((len(ids), -(-len(markers) // 4)), np.uint8)
    with path.open("rb") as file:
        file.seek(len(_BED))
        for start in range(0, len(markers) * bool(ids), _BED_MARKERS):
            rows = np.frombuffer(file.read(width * _BED_MARKERS), np.uint8).reshape(-1, width).copy()
            calls[:, start // 4 : (start + _BED_MARKERS) // 4] = transposed(rows, len(ids), _FROM_BED)
    return _made(str(path), ids, markers, calls)


def _calls(dosages: Matrix) -> tuple[Codes, bool]:
    """Return dosages rounded and packed, and whether that lost nothing."""
    rounded = np.rint(dosages)
    return packed(np.nan_to_num(rounded, nan=NO_CALL).astype(np.uint8)), np.array_equal(rounded, dosages, True)


def _from_rows(name: str, rows: Iterable[tuple[int, bytes, np.ndarray]], markers: list[Any] | None) -> Genotypes:
    """Each row is a line's number, an ID, and calls as bytes or dosages as floats."""
    ids, calls, fractions, count = list[str](), [], dict[int, Matrix](), len(markers) if markers else None
    for number, animal, values in rows:
        if len(values) != (count := count or len(values)):
            raise InputError(f"{name}, line {number}: {len(values):,} markers, where {count:,} should be. Correct it.")
        for marker in np.flatnonzero((values < 0) | (values > (NO_CALL if values.dtype == np.uint8 else 2)))[:1]:
            raise InputError(f"{name}, line {number}: marker {marker + 1} is no genotype. {_REMEDY}.")
        own, whole = (packed(values), True) if values.dtype == np.uint8 else _calls(values)
        fractions |= {} if whole else {len(ids): values}
        ids.append(animal.decode(errors="replace"))
        calls.append(own)
        if len(ids) % 1024 == 0:
            _check_room(name, len(ids) * count * (4.5 if fractions else 0.5))
    return _with_fractions(
        _made(name, ids, markers or [(None,) * 3] * (count or 0), np.array(calls)), fractions.items()
    )


def _with_fractions(genotypes: Genotypes, parts: Iterable[tuple[Any, Matrix]]) -> Genotypes:
    if not (parts := list(parts)):
        return genotypes
    dosages = genotypes.block(slice(None), slice(None), np.zeros(genotypes.shape[1]), np.float32, np.nan)
    for place, values in parts:
        dosages[place] = values
    return Genotypes(genotypes.name, genotypes.ids, genotypes.markers, genotypes.calls, dosages)


def _digits(missing: str) -> Codes:
    table = np.full(256, 255, np.uint8)
    table[list(b"012" + missing.encode())] = range(4)
    return table


def _floats(cells: Any) -> Matrix:
    try:
        return np.array(cells).astype(np.float32)
    except ValueError:  # what is no number is out of range
        return np.array([float(cell) if re.fullmatch(rb"\d+\.?\d*|nan", cell) else -1 for cell in cells], np.float32)


def _from_strings(file: IO[bytes], name: str) -> Genotypes:
    def rows(digits: Codes) -> Iterator[tuple[int, bytes, np.ndarray]]:
        for number, line in _lines(file):
            if len(cells := line.split()) != 2:
                raise InputError(f"{name}, line {number}: give an ID, then one unbroken string of 0, 1, 2 and 5.")
            dosages = b"." in cells[1] and len(cells[1]) % 4 == 0
            values = _floats(np.frombuffer(cells[1], "S4")) if dosages else digits[np.frombuffer(cells[1], np.uint8)]
            yield number, cells[0], values

    return _from_rows(name, rows(_digits("5")), None)


def _from_raw(file: IO[bytes], name: str, columns: list[str]) -> Genotypes:
    def rows(digits: Codes) -> Iterator[tuple[int, bytes, np.ndarray]]:
        for number, line in _lines(file):
            cells = [*line.split(None, 6), *[b""] * 6]
            if len(short := cells[6].rstrip().replace(b"NA", b"N")) == 2 * len(columns) - 1:
                yield number + 1, cells[1], digits[np.frombuffer(short, np.uint8)[::2]]
            else:
                yield number + 1, cells[1], _floats(cells[6].replace(b"NA", b"nan").split())

    if any(column.endswith("_HET") for column in columns):
        raise InputError(f"{name} has columns of dominance. Make it with plink --recode A, not AD.")
    named = (re.fullmatch(r"(.+?)(?:_([ACGTBDI012]+)(?:\(/(.+)\))?)?", column) for column in columns)
    return _from_rows(name, rows(_digits("N")), [found.groups() for found in named if found])


def _from_columns(name: str, ids: Any, markers: list[Any], blocks: Iterable[Matrix], remedy: str) -> Genotypes:
    calls, fractions, start = list[Codes](), [], 0
    for values in blocks:
        for row, column in np.argwhere((values < 0) | (values > 2))[:1]:
            raise InputError(
                f"{name}: animal {ids[int(row)]} has {values[row, column]:g} at marker "
                f"{markers[start + column] or start + column + 1}. {_REMEDY}, {remedy}."
            )
        own, whole = _calls(values)
        fractions += [] if whole else [(np.s_[:, start : start + values.shape[1]], values.astype(np.float32))]
        calls, start = [*calls, own], start + values.shape[1]
    rows = np.ascontiguousarray(np.hstack(calls or [np.empty((0, 0))]))
    return _with_fractions(_made(name, ids, [(marker, None, None) for marker in markers], rows), fractions)


def _steps(animals: int, markers: int) -> list[slice]:
    step = 4 * max(_CELLS // max(animals, 1) // 4, 1)
    return [slice(start, start + step) for start in range(0, markers, step)]


def _from_table(table: Table) -> Genotypes:
    key = column_of(table, "id") or table.names[0]
    plink = set(_PLINK_COLUMNS) if "IID" in table.names else set()
    names, ids = [name for name in table.names if name and name != key and name not in plink], table.labels(key)
    if others := [name for name in names if role_of(name)]:
        note(f"{table.name}: {listing(others)} left out, since the heading is not that of a marker.")
        names = [name for name in names if name not in others]
    named = table.names != [f"V{i + 1}" for i in range(len(table.names))]

    def block(chosen: list[str]) -> Matrix:
        table.release()
        table.load(chosen)
        if len(chosen) == 1 and table.column(chosen[0]).cast(pl.String).str.contains("^[0125]{10,}$").any():
            raise InputError(f"{table.name} has strings of calls. Save it with no header, and blanks after the IDs.")
        for name in (name for name in chosen if not table.is_numeric(name)):
            raise InputError(f"{table.name}: the marker {name} holds text. {_REMEDY}, after a column of IDs.")
        return np.column_stack([table.numbers(name) for name in chosen])

    blocks = (block(names[part]) for part in _steps(len(ids), len(names)))
    return _from_columns(
        table.name,
        ids,
        [name if named else None for name in names],
        blocks,
        "or declare a code for no call with --missing",
    )


def _from_array(ids: Any, values: Any) -> Genotypes:
    values, ids = np.asanyarray(values), [str(animal) for animal in ids]
    if values.ndim != 2 or len(values) != len(ids) or values.dtype.kind not in "fiub":
        raise InputError(f"The genotypes need an array of numbers with a row for each of the {len(ids):,} IDs.")
    blocks = (np.ma.filled(values[:, part].astype(float), np.nan) for part in _steps(*values.shape))
    return _from_columns("the genotypes", ids, [None] * values.shape[1], blocks, "or NaN")
