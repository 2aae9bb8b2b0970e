"""Genotypes from PLINK's .bed and .raw, BLUPF90's text, a table or an array, read a block at a time."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from mme.arrays import Codes, Matrix
from mme.errors import InputError, listing
from mme.io.genotypes.alleles import Heading, split_headings
from mme.io.genotypes.calls import NO_CALL, Genotypes, check_room, packed, transposed
from mme.io.genotypes.joins import joined
from mme.io.labels import as_labels
from mme.io.missing import GENOTYPES, MissingCodes
from mme.io.pedigree.reading import column_of, role_of
from mme.io.tables import Table, is_pandas
from mme.options import genotype_files
from mme.runtime.journal import note

_BED = b"\x6c\x1b\x01"
_FROM_BED, _TO_BED = (2, NO_CALL, 1, 0), (3, 2, 0, 1)  # the first allele is counted, as PLINK does in .raw
_BED_MARKERS, _CELLS = 256, 1 << 26  # of a block
_PLINK_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_FAMILY_HEADINGS = ("fid", "#fid", "family", "familyid", "family_id")
_NOT_MARKERS = (*_FAMILY_HEADINGS, "sid", "pat", "mat", "sex", "phenotype", "pheno1")
_STRING_OF_CALLS = re.compile(rb"\s*\S+[ \t]+(\d{3,}|(\d\.\d\d){2,})\s*")
_REMEDY = "Give copies of one allele, from 0 to 2"
_ONE_ADDED = "If the calls are coded -1, 0 and 1, add 1 to them"

# A file's genotypes; and PLINK's family of each, if it has them.
Read = tuple[Genotypes, Sequence[str | None] | None]


@dataclass(frozen=True)
class NoCalls:
    """The codes of `--missing` that stand for no call. A dosage from 0 to 2 never does."""

    texts: tuple[str, ...]
    numbers: tuple[float, ...]

    @classmethod
    def of(cls, missing: Any) -> "NoCalls":
        codes = MissingCodes.read(missing)
        for_calls = codes.only_for(GENOTYPES)
        texts, numbers = [], []
        for code in (code.strip() for code in (*codes.everywhere, *for_calls)):
            number = pl.Series([code.replace(",", ".")]).cast(pl.Float64, strict=False).item()
            if number is None or not 0 <= number <= 2:
                texts.append(code)
                numbers += [] if number is None else [number]
            elif code in for_calls:
                raise InputError(
                    f"--missing {GENOTYPES}={code} would erase true calls, which run from 0 to 2. Write no call as NA, "
                    "or as a code such as 9."
                )
        return cls(tuple(texts), tuple(numbers))

    def erased(self, values: Matrix) -> Matrix:
        return (
            np.where(np.isin(values, np.array(self.numbers, values.dtype)), np.nan, values) if self.numbers else values
        )

    def digits(self, usual: str) -> Codes:
        """Return the call that each character stands for, or 255."""
        table = np.full(256, 255, np.uint8)
        table[[ord(code) for code in (usual, *self.texts) if len(code) == 1 and code.isascii()]] = NO_CALL
        table[list(b"012")] = range(3)
        return table


def _advice(code: str) -> str:
    return f"{_REMEDY}; if {code} stands for no call, add --missing {GENOTYPES}={code}."


def read_genotypes(source: Any, missing: Any = None) -> Genotypes:
    """Read one source of genotypes, or join a list of them. `missing` is the option, in any of its forms."""
    is_array = isinstance(source, tuple) and len(source) == 2 and _is_ids(source[0])
    sources = list(source) if isinstance(source, list | tuple) and not is_array else [source]
    if not sources:
        raise InputError("The list of genotypes is empty. Give a file or a table.")
    no_calls = NoCalls.of(missing)
    files = [_read(one, no_calls) for one in sources]
    for file in files:
        _check_families([file], file[0].name)
    if len(files) == 1:
        return files[0][0]
    whole = joined([genotypes for genotypes, _ in files])
    if whole.ids.is_duplicated().any():
        _check_families(files, whole.name)
    return whole


def _is_ids(first: Any) -> bool:
    """Tell the pair (ids, array) from a pair of sources."""
    if isinstance(first, str | os.PathLike | Genotypes) or hasattr(first, "columns"):
        return False
    return not (isinstance(first, tuple) and len(first) == 2 and np.ndim(first[1]) == 2)


def _check_families(files: list[Read], name: str) -> None:
    """PLINK lets an ID repeat in another family. Records and pedigrees know an animal by its ID alone."""
    tables = [
        pl.DataFrame({"id": genotypes.ids.cast(pl.String), "family": pl.Series(families, dtype=pl.String)})
        for genotypes, families in files
        if families is not None
    ]
    if not tables:
        return
    animals = pl.concat(tables).drop_nulls().unique(maintain_order=True)
    repeated = animals.filter(pl.col("id").is_duplicated())
    if len(repeated):
        animal = repeated["id"][0]
        raise InputError(
            f"{name}: the ID {animal} stands in the families {listing(repeated.filter(id=animal)['family'])}, so IID "
            "alone does not tell the animals apart. Give each an ID of its own, such as FID_IID (plink --update-ids), "
            "here and in the records and pedigree."
        )


def _read(source: Any, no_calls: NoCalls) -> Read:
    if isinstance(source, Genotypes):
        return source, None
    if isinstance(source, tuple) and len(source) == 2:
        return _from_array(source[0], source[1], no_calls), None
    if not isinstance(source, str | os.PathLike):
        indexed = is_pandas(source) and type(source.index).__name__ != "RangeIndex"
        named = indexed and not any(str(name).casefold() in ("id", "iid", "animal") for name in source.columns)
        return _from_table(Table(source.reset_index(names="id") if named else source, "the genotypes"), no_calls)
    path, name = genotype_files(source)[0], os.fspath(source)
    try:
        with path.open("rb") as file:
            head = file.read(3)
        if head == _BED or path.suffix == ".bed":
            return _from_bed(path, head)
        opener: Any = gzip.open if head[:2] == b"\x1f\x8b" else open
        with opener(path, "rb") as text:
            first = next(_lines(text), (0, b""))[1]
            headings = _decoded(first).lstrip("#").split()
            if [heading.upper() for heading in headings[:6]] == _PLINK_COLUMNS and b"\r" not in first.rstrip():
                return _from_raw(text, name, headings[6:], no_calls)
            if _STRING_OF_CALLS.fullmatch(first):
                text.seek(0)
                return _from_strings(text, name, no_calls), None
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{getattr(error, 'filename', None) or name} cannot be read: {cause}. Check the path."
        ) from None
    return _from_table(Table(source, "the genotypes"), no_calls)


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


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeError:
        return text.decode("cp1252", "replace")


def _six_columns(path: Path) -> list[list[str]]:
    """A .fam may have further phenotypes, in every line."""
    with path.open("rb") as file:
        rows = [(number, _decoded(line).split()) for number, line in _lines(file)]
    width = max(len(rows[0][1]), 6) if rows and path.suffix == ".fam" else 6
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number}: {len(cells)} cells, where {width} should be. Make the files again."
            )
    return [cells for _, cells in rows]


def _from_bed(path: Path, head: bytes) -> Read:
    if head != _BED:
        raise InputError(f"{path} is not a PLINK file with a row for each marker. Make it with plink --make-bed.")
    bim, fam = _six_columns(path.with_suffix(".bim")), _six_columns(path.with_suffix(".fam"))
    markers, ids = [(row[1], row[4], row[5]) for row in bim], [row[1] for row in fam]
    width = -(-len(ids) // 4)
    if (size := path.stat().st_size - len(_BED)) != width * len(markers):
        raise InputError(
            f"{path} does not hold the {len(ids):,} animals of its .fam at the {len(markers):,} markers of its .bim. "
            "Check that the three files belong together and are complete."
        )
    check_room(path, 2 * size)
    calls = np.empty((len(ids), -(-len(markers) // 4)), np.uint8)
    with path.open("rb") as file:
        file.seek(len(_BED))
        for start in range(0, len(markers) * bool(ids), _BED_MARKERS):
            rows = np.frombuffer(file.read(width * _BED_MARKERS), np.uint8).reshape(-1, width).copy()
            calls[:, start // 4 : (start + _BED_MARKERS) // 4] = transposed(rows, len(ids), _FROM_BED)
    genotypes = _made(str(path), ids, markers, calls)
    mapped = genotypes.markers.with_columns(chromosome=pl.Series([row[0] for row in bim]))
    return replace(genotypes, markers=mapped), [row[0] for row in fam]


def _calls(dosages: Matrix) -> tuple[Codes, bool]:
    """Return dosages rounded and packed, and whether that lost nothing."""
    rounded = np.rint(dosages)
    return packed(np.nan_to_num(rounded, nan=NO_CALL).astype(np.uint8)), np.array_equal(rounded, dosages, True)


def _from_rows(
    name: str, rows: Iterable[tuple[int, bytes, np.ndarray, bytes]], markers: list[Heading] | None
) -> Genotypes:
    """Each row is a line's number, an ID, calls as bytes or dosages as floats, and the text of these."""
    ids, calls, fractions, count = list[str](), [], dict[int, Matrix](), len(markers) if markers else None
    for number, animal, values, text in rows:
        if len(values) != (count := count or len(values)):
            raise InputError(f"{name}, line {number}: {len(values):,} markers, where {count:,} should be. Correct it.")
        wrong = (values < 0) | (values > (NO_CALL if values.dtype == np.uint8 else 2))
        if wrong.any():
            marker, width = int(wrong.argmax()), len(text) // count
            cells = text.split()
            cell = cells[marker] if len(cells) == count else text[marker * width : (marker + 1) * width]
            raise InputError(f"{name}, line {number}: marker {marker + 1} is no genotype. {_advice(_decoded(cell))}")
        own, whole = (packed(values), True) if values.dtype == np.uint8 else _calls(values)
        fractions |= {} if whole else {len(ids): values}
        ids.append(_decoded(animal).strip('"'))
        calls.append(own)
        if len(ids) % 1024 == 0:
            check_room(name, len(ids) * count * (4.5 if fractions else 0.5))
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


def _floats(cells: Any, no_calls: NoCalls) -> Matrix:
    try:
        return no_calls.erased(np.array(cells).astype(np.float32))
    except ValueError:
        text = pl.Series([_decoded(cell) for cell in cells], dtype=pl.String)
        numbers = text.cast(pl.Float32, strict=False).fill_null(-np.inf).to_numpy()  # no number is out of range
        return no_calls.erased(np.where(text.is_in(no_calls.texts), np.nan, numbers))


def _from_strings(file: IO[bytes], name: str, no_calls: NoCalls) -> Genotypes:
    def rows(digits: Codes) -> Iterator[tuple[int, bytes, np.ndarray, bytes]]:
        for number, line in _lines(file):
            if len(cells := line.split()) != 2:
                raise InputError(f"{name}, line {number}: give an ID, then one unbroken string of 0, 1, 2 and 5.")
            animal, text = cells
            if text[1:2] == b"." and len(text) % 4 == 0:
                yield number, animal, _floats(np.frombuffer(text, "S4"), no_calls), text
            else:
                yield number, animal, digits[np.frombuffer(text, np.uint8)], text

    return _from_rows(name, rows(no_calls.digits("5")), None)


def _plink_markers(name: str, headings: list[str]) -> list[Heading]:
    if any(heading.upper().endswith("_HET") for heading in headings):
        raise InputError(f"{name} has columns of dominance. Make it with plink --recode A, not AD.")
    return split_headings(headings)


def _from_raw(file: IO[bytes], name: str, headings: list[str], no_calls: NoCalls) -> Read:
    families: list[str] = []

    def rows(digits: Codes) -> Iterator[tuple[int, bytes, np.ndarray, bytes]]:
        for number, line in _lines(file):
            family, animal, _, _, _, _, text = [*line.split(None, 6), *[b""] * 6][:7]
            families.append(_decoded(family))
            short = np.frombuffer(text.rstrip().replace(b"NA", b"N"), np.uint8)
            if len(short) == 2 * len(headings) - 1 and (short[1::2] <= ord(" ")).all():
                yield number + 1, animal, digits[short[::2]], text
            else:
                yield number + 1, animal, _floats(text.replace(b"NA", b"nan").split(), no_calls), text

    return _from_rows(name, rows(no_calls.digits("N")), _plink_markers(name, headings)), families


def _from_columns(
    name: str, ids: Any, markers: list[Heading], blocks: Iterable[Matrix], no_calls: NoCalls
) -> Genotypes:
    calls, fractions, start = list[Codes](), [], 0
    for given in blocks:
        values = no_calls.erased(given)
        wrong = (values < 0) | (values > 2)
        centred = (wrong.any() or -1 in no_calls.numbers) and (given == -1).mean() > 0.1 and not (values > 1).any()
        if wrong.any() or centred:
            row, column = np.argwhere(given == -1 if centred else wrong)[0].tolist()
            code = f"{given[row, column]:g}"
            raise InputError(
                f"{name}: animal {ids[row]} has {code} at marker {markers[start + column][0] or start + column + 1}. "
                + (f"{_ONE_ADDED}; if -1 stands for no call, write NA." if centred else _advice(code))
            )
        own, whole = _calls(values)
        fractions += [] if whole else [(np.s_[:, start : start + values.shape[1]], values.astype(np.float32))]
        calls, start = [*calls, own], start + values.shape[1]
    rows = np.ascontiguousarray(np.hstack(calls or [np.empty((0, 0))]))
    return _with_fractions(_made(name, ids, markers, rows), fractions)


def _steps(animals: int, markers: int) -> list[slice]:
    step = 4 * max(_CELLS // max(animals, 1) // 4, 1)
    return [slice(start, start + step) for start in range(0, markers, step)]


def _from_table(table: Table, no_calls: NoCalls) -> Read:
    """The table has no missing codes of its own, so that none can erase an ID."""
    plink_id = next((name for name in table.names if name.casefold() in ("iid", "#iid")), None)
    family = next((name for name in table.names if name.casefold() in _FAMILY_HEADINGS), None)
    key = plink_id or column_of(table, "id") or next((name for name in table.names if name != family), table.names[0])
    ids = table.labels(key)
    dosages_as_ids = ids.dtype.is_integer() and ids.is_between(0, 2).all() and ids.is_duplicated().any()
    if dosages_as_ids and not role_of(key) and not plink_id:
        raise InputError(f"{table.name}: the first column, {key}, holds calls. Put the animals' IDs first, headed id.")
    families = table.column(family).cast(pl.String).to_list() if family else None
    names = [name for name in table.names if name and name != key]
    others = [name for name in names if name.casefold() in _NOT_MARKERS or role_of(name)]
    if unexpected := [name for name in others if not (plink_id and name.upper().lstrip("#") in _PLINK_COLUMNS)]:
        note(f"{table.name}: {listing(unexpected)} left out, since the heading is not that of a marker.")
    names = [name for name in names if name not in others]
    named = table.names != [f"V{i + 1}" for i in range(len(table.names))]
    markers: list[Heading] = [(name if named else None, None, None) for name in names]
    if plink_id:
        markers = _plink_markers(table.name, names)

    def dosages(name: str) -> Matrix:
        column = table.column(name)
        if column.dtype.is_numeric():
            return column.cast(pl.Float64).to_numpy()
        text = column.cast(pl.String)
        numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        wrong = numbers.is_null() & text.is_not_null() & ~text.is_in(no_calls.texts)
        if wrong.any():
            row = wrong.arg_true()[0]
            raise table.fault(row, f"the marker {name} holds text. {_advice(text[row])}")
        return numbers.to_numpy()

    def block(chosen: list[str]) -> Matrix:
        table.release()
        table.load(chosen)
        if len(chosen) == 1 and table.column(chosen[0]).cast(pl.String).str.contains("^[0125]{10,}$").any():
            raise InputError(f"{table.name} has strings of calls. Save it with no header, and blanks after the IDs.")
        return np.column_stack([dosages(name) for name in chosen])

    blocks = (block(names[part]) for part in _steps(len(ids), len(names)))
    return _from_columns(table.name, ids, markers, blocks, no_calls), families


def _from_array(ids: Any, values: Any, no_calls: NoCalls) -> Genotypes:
    values, ids = np.asanyarray(values), [str(animal) for animal in ids]
    if values.ndim != 2 or len(values) != len(ids) or values.dtype.kind not in "fiub":
        raise InputError(f"The genotypes need an array of numbers with a row for each of the {len(ids):,} IDs.")
    blocks = (np.ma.filled(values[:, part].astype(float), np.nan) for part in _steps(*values.shape))
    return _from_columns("the genotypes", ids, [(None, None, None)] * values.shape[1], blocks, no_calls)
