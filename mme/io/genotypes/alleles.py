"""Which markers of two genotype files are the same, and whether they count the same allele.

Markers are the tables of `Genotypes.markers`.
"""

import re

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask
from mme.errors import InputError
from mme.io.labels import lookup

Heading = tuple[str | None, str | None, str | None]  # a marker's name, its counted allele and the other
_UNSEEN = "0"  # PLINK's allele that no animal of a file has; version 2 writes a full stop
_BASES = {"1": "A", "2": "C", "3": "G", "4": "T"}  # of plink --allele1234
_ANY_ALLELE = re.compile(r"(.+)_([ACGTBDINacgtbdin]+|[0-4.*+-]|<.+>)(?:\(/(.+)\))?")
_LETTERS = re.compile(r"(.+)_([ACGTBDI]+)(?:\(/(.+)\))?")


def split_headings(headings: list[str]) -> list[Heading]:
    """Split PLINK's `rs12_A`. A digit is an allele only if every heading ends in an allele, unlike `snp_3, snp_5`."""
    pattern = _ANY_ALLELE if all(map(_ANY_ALLELE.fullmatch, headings)) else _LETTERS
    matches = zip(headings, map(pattern.fullmatch, headings), strict=True)
    return [(match[1], match[2], match[3]) if match else (heading, None, None) for heading, match in matches]


def are_named(markers: pl.DataFrame) -> bool:
    return not markers["marker"].null_count()


def spelled_alike(markers: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    """Return the markers with `rs12_A` split into name and allele, wherever the others have rs12."""
    parts = markers["marker"].str.extract_groups(r"^(?<stem>.+)_(?<suffix>[A-Za-z]+|[0-4])$").struct.unnest()
    known = others["marker"].str.to_lowercase()
    split = markers["allele"].is_null() & pl.Series(lookup(markers["marker"].str.to_lowercase(), known) < 0)
    split &= pl.Series(lookup(parts["stem"].str.to_lowercase(), known) >= 0)
    return markers.with_columns(
        marker=parts["stem"].zip_with(split, markers["marker"]),
        allele=parts["suffix"].zip_with(split, markers["allele"]),
    )


def places_by_name(markers: pl.DataFrame, others: pl.DataFrame) -> Codes:
    """Return each marker's place among the others; -1 if it is not there, or its name is repeated in either."""
    places = np.full(len(markers), -1)
    exact = markers["marker"], others["marker"]
    for names, known in ([column.str.to_lowercase() for column in exact], exact):
        found = lookup(names, known)
        single = (found >= 0) & names.is_unique().to_numpy() & known.is_unique().to_numpy()[found]
        places[single] = found[single]
    return places


def _alleles(markers: pl.DataFrame) -> tuple[pl.DataFrame, str | None]:
    """Return the two alleles in one spelling, and the code that they are written in."""
    alleles = markers.select(pl.col("allele", "other").str.to_uppercase().replace(".", _UNSEEN))
    used = set(pl.concat(alleles.get_columns()).drop_nulls().unique()) - {_UNSEEN}
    if used & {"3", "4"}:
        return alleles.select(pl.all().replace(_BASES)), "ACGT"
    if used and used <= {"1", "2"}:
        return alleles, "1 and 2"
    if "B" in used and used <= {"A", "B"}:
        return alleles, "A and B"
    return alleles, "ACGT" if used & {"C", "G", "T"} else None


def aligned(
    markers: pl.DataFrame, reference: pl.DataFrame, name: str, reference_name: str
) -> tuple[Mask, pl.DataFrame]:
    """Compare row by row. Return which markers count the reference's other allele, and the alleles known from both."""
    (new, new_code), (old, old_code) = _alleles(markers), _alleles(reference)
    remedy = "Export both files with the same strand and alleles."
    if new_code and old_code and new_code != old_code:
        raise InputError(
            f"{name} writes alleles as {new_code}, and {reference_name} as {old_code}: the alleles do not match. "
            + remedy
        )
    counted, other, old_counted, old_other = (
        table[column].fill_null("").to_numpy().astype(str) for table in (new, old) for column in ("allele", "other")
    )

    def seen(allele: np.ndarray) -> Mask:
        return (allele != "") & (allele != _UNSEEN)

    def same(first: np.ndarray, second: np.ndarray) -> Mask:
        return seen(first) & (first == second)

    def differ(first: np.ndarray, second: np.ndarray) -> Mask:
        return seen(first) & seen(second) & (first != second)

    straight = same(counted, old_counted) | same(other, old_other)
    straight |= differ(counted, old_other) & ~seen(old_counted) | differ(other, old_counted) & ~seen(counted)
    flipped = same(counted, old_other) | same(other, old_counted)
    flipped |= differ(counted, old_counted) | differ(other, old_other)
    # In a .raw file, an unseen counted allele leaves no way to tell which one the animals have.
    untold = (counted == _UNSEEN) & (other == "") & seen(old_counted)
    untold |= (old_counted == _UNSEEN) & (old_other == "") & seen(counted)
    as_old_counted, as_old_other = np.where(flipped, other, counted), np.where(flipped, counted, other)
    wrong = (straight & flipped) | untold | differ(as_old_counted, old_counted) | differ(as_old_other, old_other)
    if wrong.any():
        place = int(wrong.argmax())
        raise InputError(
            f"{name}: marker {markers['marker'][place]} counts the allele {markers['allele'][place]}, and its alleles "
            f"do not match those of {reference_name}, which counts {reference['allele'][place]}. {remedy}"
        )
    known = pl.DataFrame(
        {
            "allele": np.where(seen(old_counted) | (as_old_counted == ""), old_counted, as_old_counted),
            "other": np.where(seen(old_other) | (as_old_other == ""), old_other, as_old_other),
        }
    )
    return flipped, known.select(pl.all().replace("", None))
