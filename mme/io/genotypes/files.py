"""Genotypes from PLINK's .bed and .raw, BLUPF90's text, a table or an array: which a source is, and reading several."""

import gzip
import os
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mme.errors import InputError, listing
from mme.io.decoding import GZIP_MARK
from mme.io.frames import is_pandas
from mme.io.genotypes.assembly import GenotypeFile
from mme.io.genotypes.bed import BED_MARK, read_bed
from mme.io.genotypes.calls import Genotypes
from mme.io.genotypes.columns import PLINK_COLUMNS, read_array, read_table
from mme.io.genotypes.joins import joined
from mme.io.genotypes.lines import decoded, filled_lines, read_raw, read_strings
from mme.io.genotypes.no_calls import NoCalls
from mme.io.tables import Table
from mme.options import genotype_files

_STRING_OF_CALLS = re.compile(rb"\s*\S+[ \t]+(\d{3,}|(\d\.\d\d){2,})\s*")


def read_genotypes(source: Any, missing: Any = None) -> Genotypes:
    """Read one source of genotypes, or join a list of them. `missing` is the option, in any of its forms."""
    is_array = isinstance(source, tuple) and len(source) == 2 and _is_ids(source[0])
    sources = list(source) if isinstance(source, list | tuple) and not is_array else [source]
    if not sources:
        raise InputError("The list of genotypes is empty. Give a file or a table.")
    no_calls = NoCalls.of(missing)
    files = [_read(one_source, no_calls) for one_source in sources]
    for file in files:
        _check_families([file], file.genotypes.name)
    if len(files) == 1:
        return files[0].genotypes
    whole = joined([file.genotypes for file in files])
    if whole.ids.is_duplicated().any():
        _check_families(files, whole.name)
    return whole


def _is_ids(first: Any) -> bool:
    """Tell the pair (ids, array) from a pair of sources."""
    if isinstance(first, str | os.PathLike | Genotypes) or hasattr(first, "columns"):
        return False
    return not (isinstance(first, tuple) and len(first) == 2 and np.ndim(first[1]) == 2)


def _check_families(files: list[GenotypeFile], name: str) -> None:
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


def _read(source: Any, no_calls: NoCalls) -> GenotypeFile:
    if isinstance(source, Genotypes):
        return GenotypeFile(source)
    if isinstance(source, tuple) and len(source) == 2:
        return GenotypeFile(read_array(source[0], source[1], no_calls))
    if isinstance(source, str | os.PathLike):
        file = _read_unless_table(genotype_files(source)[0], os.fspath(source), no_calls)
        if file is not None:
            return file
    elif _has_ids_in_index(source):
        source = source.reset_index(names="id")
    return read_table(Table(source, "the genotypes"), no_calls)


def _has_ids_in_index(source: Any) -> bool:
    if not is_pandas(source) or type(source.index).__name__ == "RangeIndex":
        return False
    return not any(str(name).casefold() in ("id", "iid", "animal") for name in source.columns)


def _read_unless_table(path: Path, name: str, no_calls: NoCalls) -> GenotypeFile | None:
    """Read a .bed, a .raw or strings of calls, as the file's beginning shows. Return None for any other file."""
    try:
        with path.open("rb") as file:
            first_bytes = file.read(len(BED_MARK))
        if first_bytes == BED_MARK or path.suffix == ".bed":
            return read_bed(path, first_bytes)
        opener: Any = gzip.open if first_bytes.startswith(GZIP_MARK) else open
        with opener(path, "rb") as text:
            _, first_line = next(filled_lines(text), (0, b""))
            headings = decoded(first_line).lstrip("#").split()
            is_raw = [heading.upper() for heading in headings[:6]] == PLINK_COLUMNS
            if is_raw and b"\r" not in first_line.rstrip():  # lines that end in a bare return are read as a table
                return read_raw(text, name, headings[6:], no_calls)
            if _STRING_OF_CALLS.fullmatch(first_line):
                text.seek(0)
                return GenotypeFile(read_strings(text, name, no_calls))
    except (OSError, EOFError, zlib.error) as error:
        unreadable = getattr(error, "filename", None) or name
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{unreadable} cannot be read: {cause}. Check the path.") from None
    return None
