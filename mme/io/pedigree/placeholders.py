"""Codes for an unknown parent, such as -999, UNK or OP, that would pass for one very prolific ancestor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask
from mme.io.pedigree.parentage import Fault
from mme.runtime.journal import note

_UNKNOWN = (
    r"(?i)^(-\d+|[-?_\p{Pd}]+|unk|unkn|unknown|not ?known|none|missing|n/a|n\.a\.?|na|nan|null|desconocid[oa]"
    r"|desconhecid[oa]|inconnue?|unbekannt|onbekend|sconosciut[oa]|ignot[oa]|ukjent|ukendt|okänd|tuntematon"
    r"|nieznan[ya]|neznám[ýá]|неизвест(ен|н[ао])|bilinmiyor|未知|不明|不详)$"
)
# These may be real names, so they get a note and no refusal.
_DOUBTFUL = (
    r"(?i)^(o\.?p\.?|open([ _-]?pollinat(ed|ion))?|wind|bulk|mix(ed)?|poly(mix|cross)?|pmx|self(ed)?|multi(ple)?"
    r"|prolificer|base|dummy|nil|n\.?[dn]\.?|u|x+|9{3,})$"
)
_SAMPLE_ROWS = 50_000
_MOST_PARENTS = 50  # of each sex, that are looked at
_FEWEST_OFFSPRING = 10  # in the sample, of a parent that stands out


def looks_like_placeholder(ids: pl.Series) -> pl.Series:
    """Tell which IDs are negative numbers, or words for unknown."""
    return ids < 0 if ids.dtype == pl.Int64 else ids.str.contains(_UNKNOWN)


def all_nines(ids: pl.Series) -> pl.Series:
    return ids.cast(pl.String).str.contains("^9{2,}$")


def placeholders(name: str, ids: pl.Series, listed: int, sire: Codes, dam: Codes, *others: Codes) -> Iterator[Fault]:
    """Yield the parents without rows that can hardly be animals. The first `listed` IDs have rows."""
    is_word = looks_like_placeholder(ids[listed:]).to_numpy()
    is_nines = all_nines(ids[listed:]).to_numpy()
    for animal in listed + np.flatnonzero(is_word | is_nines)[:20]:
        if is_word[animal - listed]:
            offspring = np.count_nonzero(np.any([parents == animal for parents in (sire, dam, *others)], axis=0))
        else:  # 999 may be an animal, but hardly both parents of one
            offspring = np.count_nonzero((sire == animal) & (dam == animal))
        if offspring > 1:
            code = str(ids[int(animal)])
            yield Fault(
                "code for unknown",
                code,
                f"{name}: '{code}' has no row, yet is a parent of {offspring:,} animals. If it means unknown, add "
                f"--missing={code}; if it is a group, use --groups; if it is an animal, give it a row.",
            )


@dataclass(frozen=True)
class ProlificParent:
    animal: int
    role: str
    share: float  # of the animals whose parent in that role is given
    has_row: bool
    dominant: bool  # it is the parent of most of them, and they are many


def prolific_parents(sire: Codes, dam: Codes, has_row: Mask) -> list[ProlificParent]:
    """Return the parents with the most offspring, in a sample of the animals."""
    prolific = []
    for role, parents in (("sire", sire), ("dam", dam)):
        sample = parents[:: len(parents) // _SAMPLE_ROWS + 1]
        animals, counts = np.unique(sample[sample >= 0], return_counts=True)
        order = np.argsort(-counts, kind="stable")[:_MOST_PARENTS]
        for place in order[counts[order] > 1]:
            share = counts[place] / counts.sum()
            dominant = share > 0.5 and counts[place] >= _FEWEST_OFFSPRING
            prolific.append(ProlificParent(int(animals[place]), role, share, has_row[animals[place]], dominant))
    return prolific


def note_doubtful_parents(
    name: str, parents: list[ProlificParent], ids: pl.Series, remedy: Callable[[str, str], str]
) -> None:
    """Name the prolific parents, whose IDs these are, that may be codes. `remedy` takes a role and a code."""
    text = ids.cast(pl.String)
    nines = all_nines(text)
    worded = (text.str.contains(_DOUBTFUL) | text.str.contains(_UNKNOWN)) & ~text.str.contains(r"^-\d")
    for parent, code, is_word, is_nines in zip(parents, text, worded, nines, strict=True):
        # With a row of its own, 999 or X is an ordinary animal unless it stands out.
        if parent.has_row:
            doubtful = is_word and (parent.dominant or (len(code) > 1 and not is_nines))
        else:
            doubtful = is_word or parent.dominant
        if doubtful:
            rowless = "" if parent.has_row else "has no row, yet "
            note(
                f"{name}: '{code}' {rowless}is the {parent.role} of "
                f"{parent.share:.0%} of the animals that have one, and is taken as one animal. If it means unknown "
                f"or open-pollinated, declare it with {remedy(parent.role, code)}."
            )
