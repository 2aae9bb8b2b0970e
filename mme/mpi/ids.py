"""IDs and their codes: in one process, or spread over MPI ranks by a hash of the ID."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Codes
from mme.io.labels import comparable, folded, lookup
from mme.io.spellings import match_ids
from mme.mpi import collectives


def sent(table: pl.DataFrame, homes: Codes) -> list[pl.DataFrame]:
    """Send each row to a rank, and return the rows that came from each."""
    return collectives.exchanged([table.filter(homes == rank) for rank in range(collectives.count())])


def asked(questions: pl.Series, homes: Codes, answer: Callable[[pl.Series], Any]) -> pl.Series:
    """Return the answer to each question, as the rank that is its home gives it."""
    received = sent(questions.to_frame("question"), homes)
    answers, starts = pl.Series(answer(pl.concat(received)["question"])), np.cumsum([0, *map(len, received)])
    back = collectives.exchanged([answers.slice(start, len(own)) for start, own in zip(starts, received, strict=False)])
    place = np.empty(len(homes), np.int32)
    place[np.argsort(homes, kind="stable")] = np.arange(len(homes), dtype=np.int32)
    return pl.concat(back).gather(place)


def homes_of(labels: pl.Series) -> Codes:
    """Spellings that may be one ID, such as 02003 and 2003, have one home."""
    if labels.dtype == pl.Int64:
        keys = labels.hash()
    else:
        text = folded(labels)
        numbers = text.cast(pl.Int64, strict=False)
        keys = numbers.hash().zip_with(numbers.is_not_null(), text.hash())
    return (keys // 2**32 % collectives.count()).cast(pl.Int16).to_numpy()


@dataclass(frozen=True)
class Index:
    """IDs whose codes are their places."""

    ids: pl.Series

    @property
    def size(self) -> int:
        return len(self.ids)

    def find(self, labels: pl.Series, source: str) -> Codes:
        return match_ids(labels, self.ids, source)

    def extended(self, labels: pl.Series) -> "tuple[Index, Codes]":
        new = labels.unique(maintain_order=True)
        return Index(pl.concat(comparable(self.ids, new))), self.size + lookup(labels, new)


@dataclass(frozen=True)
class Directory:
    """The same, for IDs that no one rank holds."""

    ids: pl.Series  # those at home on this rank
    codes: Codes
    size: int  # on all ranks

    @classmethod
    def empty(cls) -> "Directory":
        return cls(pl.Series("id", dtype=pl.Int64), np.empty(0, np.int32), 0)

    def find(self, labels: pl.Series, source: str) -> Codes:
        """Return each label's code, or -1."""
        codes = np.append(self.codes, np.int32(-1))
        return asked(labels, homes_of(labels), lambda own: codes[match_ids(own, self.ids, source)]).to_numpy(
            writable=True
        )

    def extended(self, labels: pl.Series) -> "tuple[Directory, Codes]":
        """Add new IDs, numbered in the order in which they first appear. Return their codes too."""
        cuts, homes, sizes = collectives.cuts_of(len(labels)), homes_of(labels), list[int]()
        table = labels.to_frame("id").with_row_index("place", cuts[collectives.index()])
        new = pl.concat(sent(table, homes)).unique("id", keep="first", maintain_order=True)
        # A place's code is the count of first appearances before it, which the rank that holds the place knows.
        places = new["place"]

        def numbered(own: pl.Series) -> Codes:
            sizes.extend(collectives.cuts_of(len(own)))
            return (own.rank("ordinal").to_numpy() - 1).astype(np.int32) + np.int32(
                self.size + sizes[collectives.index()]
            )

        codes = asked(places, np.searchsorted(cuts, places, "right") - 1, numbered).to_numpy()
        found = asked(labels, homes, lambda own: codes[lookup(own, new["id"])]).to_numpy(writable=True)
        ids = pl.concat(comparable(self.ids, new["id"]), rechunk=True)
        return Directory(ids, np.append(self.codes, codes), self.size + sizes[-1]), found

    def owned(self, cuts: list[int]) -> pl.Series:
        """Return the IDs of this rank's range of codes, in order."""
        table = pl.DataFrame({"id": self.ids, "code": self.codes})
        return pl.concat(sent(table, np.searchsorted(cuts, self.codes, "right") - 1)).sort("code")["id"]
