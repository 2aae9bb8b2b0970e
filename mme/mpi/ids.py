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
    answers = pl.Series(answer(pl.concat(received)["question"]))
    starts = np.cumsum([0, *map(len, received)])
    by_asker = [answers.slice(start, len(of_rank)) for start, of_rank in zip(starts, received, strict=False)]
    back = collectives.exchanged(by_asker)
    place = np.empty(len(homes), np.int32)
    place[np.argsort(homes, kind="stable")] = np.arange(len(homes), dtype=np.int32)
    return pl.concat(back).gather(place)


def owners_of(codes: Codes | pl.Series, cuts: list[int]) -> Codes:
    """Return the rank whose range holds each code, given where each rank's range starts."""
    return np.searchsorted(cuts, codes, "right") - 1


def homes_of(labels: pl.Series) -> Codes:
    """Return each ID's rank. Spellings that may be one ID, such as 02003 and 2003, have one home."""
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
        """Return each label's code, or -1."""
        return match_ids(labels, self.ids, source)

    def extended(self, labels: pl.Series) -> "tuple[Index, Codes]":
        """Add new IDs, numbered in the order in which they first appear. Return their codes too."""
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
        answers = asked(labels, homes_of(labels), lambda at_home: codes[match_ids(at_home, self.ids, source)])
        return answers.to_numpy(writable=True)

    def extended(self, labels: pl.Series) -> "tuple[Directory, Codes]":
        """Add new IDs, numbered in the order in which they first appear. Return their codes too."""
        cuts = collectives.cuts_of(len(labels))
        homes = homes_of(labels)
        table = labels.to_frame("id").with_row_index("place", cuts[collectives.index()])
        new = pl.concat(sent(table, homes)).unique("id", keep="first", maintain_order=True)

        def numbered(first_places: pl.Series) -> Codes:
            """A place's code counts the first appearances before it, which the rank that holds the place knows."""
            before = self.size + collectives.cuts_of(len(first_places))[collectives.index()]
            return (first_places.rank("ordinal").to_numpy() - 1).astype(np.int32) + np.int32(before)

        new_codes = asked(new["place"], owners_of(new["place"], cuts), numbered).to_numpy()
        label_codes = asked(labels, homes, lambda at_home: new_codes[lookup(at_home, new["id"])])
        ids = pl.concat(comparable(self.ids, new["id"]), rechunk=True)
        size = self.size + collectives.total(len(new))
        return Directory(ids, np.append(self.codes, new_codes), size), label_codes.to_numpy(writable=True)

    def owned(self, cuts: list[int]) -> pl.Series:
        """Return the IDs of this rank's range of codes, in order."""
        table = pl.DataFrame({"id": self.ids, "code": self.codes})
        return pl.concat(sent(table, owners_of(self.codes, cuts))).sort("code")["id"]
