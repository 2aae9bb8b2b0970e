"""A checked pedigree, with parents before their offspring."""

import os
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from mme.errors import PedigreeError, counted, listing
from mme.io.pedigrees import Parentage, read_parentage, with_founders
from mme.io.tables import is_pandas, to_pandas
from mme.journal import note, stage
from mme.kernels import Codes, Sparse, Vector
from mme.linalg.symbolic import inverse_permutation
from mme.relationship import lineage
from mme.relationship.inbreeding import inbreeding
from mme.relationship.structures import Additive

_LEAST_MENDELIAN_VARIANCE = 1e-10


class Pedigree:
    """Animals and their parents, from a path or a table with the columns id, sire and dam.

    Rows may come in any order, and parents need no rows of their own. Every array here follows `ids`,
    in which parents precede their offspring.
    """

    def __init__(self, source: Any, *, missing: Iterable[object] = ()) -> None:
        with stage("read", "Reading the pedigree"):
            parentage = read_parentage(source, missing)
        with stage("pedigree"):
            self._labels, self._sire, self._dam = _sorted(parentage)
        self._name, self._pandas = parentage.name, is_pandas(source)
        roles = np.zeros((2, len(self) + 1), bool)
        roles[0, self._sire] = roles[1, self._dam] = True
        if both := int(np.count_nonzero(roles[0, :-1] & roles[1, :-1])):
            example = self._labels[int((roles[0] & roles[1]).argmax())]
            note(
                f"{self._name}: {counted(both, 'parent')}, such as {example}, appear{'s' * (both == 1)} both as sire "
                "and as dam. That is usual in plants; in animals, check the IDs."
            )

    @classmethod
    def read(cls, path: str | os.PathLike[str], *, missing: Iterable[object] = ()) -> "Pedigree":
        """Read a pedigree file."""
        return cls(path, missing=missing)

    def __len__(self) -> int:
        return len(self._labels)

    def __repr__(self) -> str:
        return f"<Pedigree of {counted(len(self), 'animal')}>"

    @cached_property
    def ids(self) -> np.ndarray:
        """The IDs, as text."""
        return _frozen(self._labels.cast(pl.String).to_numpy())

    @property
    def sire(self) -> Codes:
        """The place of each animal's sire in `ids`, or -1."""
        return _frozen(self._sire)

    @property
    def dam(self) -> Codes:
        """The place of each animal's dam in `ids`, or -1."""
        return _frozen(self._dam)

    @property
    def inbreeding(self) -> Vector:
        """Each animal's inbreeding coefficient."""
        return _frozen(self._inbreeding)

    def inverse(self) -> Sparse:
        """Return A⁻¹, with inbreeding, as a SciPy CSR array."""
        return self._structure().inverse

    def table(self) -> Any:
        """Return the columns id, sire, dam and inbreeding."""
        ids = self._labels.cast(pl.String)
        sire, dam = (ids.gather(pl.Series(codes).replace(-1, None)) for codes in (self._sire, self._dam))
        table = pl.DataFrame({"id": ids, "sire": sire, "dam": dam, "inbreeding": self._inbreeding})
        return to_pandas(table) if self._pandas else table

    @cached_property
    def _inbreeding(self) -> Vector:
        with stage("inbreeding", f"Inbreeding of {counted(len(self), 'animal')}"):
            return inbreeding(self._sire, self._dam)

    def _structure(self, founders: int = 0) -> Additive:
        """Return A, for the animals here followed by some unrelated founders."""
        sire, dam = (with_founders(codes, founders, -1) for codes in (self._sire, self._dam))
        additive = Additive(sire, dam, with_founders(self._inbreeding, founders, 0))
        if len(vanished := np.flatnonzero(additive.mendelian < _LEAST_MENDELIAN_VARIANCE)):
            raise PedigreeError(
                f"{self._name}: the parents of {listing(self._labels.gather(vanished))} are so inbred that no "
                "Mendelian variance is left, and A has no inverse. Treat each fully inbred line as one individual."
            )
        return additive

    def _saved(self) -> pl.DataFrame:
        return pl.DataFrame({"id": self._labels, "sire_row": self._sire, "dam_row": self._dam})

    @classmethod
    def _restored(cls, saved: pl.DataFrame) -> "Pedigree":
        pedigree = cls.__new__(cls)
        pedigree._labels, pedigree._name, pedigree._pandas = saved["id"], "the pedigree", False
        pedigree._sire, pedigree._dam = (saved[name].to_numpy(writable=True) for name in ("sire_row", "dam_row"))
        if not all(
            ((codes >= -1) & (codes < np.arange(len(saved)))).all() for codes in (pedigree._sire, pedigree._dam)
        ):
            raise ValueError("the saved pedigree is not in order")
        return pedigree


def _frozen(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _sorted(parentage: Parentage) -> tuple[pl.Series, Codes, Codes]:
    ids, sire, dam = parentage.ids, parentage.sire, parentage.dam
    order, loop = lineage.parents_first(sire, dam)
    if len(loop) == 1:
        raise PedigreeError(
            f"{parentage.name}, {parentage.where(loop[0])}: animal {ids[int(loop[0])]} is its own parent. "
            "Correct that parent, or set it to unknown."
        )
    if len(loop):
        chain = " → ".join(ids.gather(np.append(loop, loop[0])).cast(pl.String))
        raise PedigreeError(
            f"{parentage.name}: a loop makes {len(loop)} animals their own ancestors: {chain} "
            f"({listing(map(parentage.where, loop[:30]), 30)}). Correct one of these parents, or set it to unknown."
        )
    if (order[1:] > order[:-1]).all():
        return ids, sire, dam
    place = np.append(inverse_permutation(order), np.int32(-1))
    return ids.gather(order), place[sire[order]], place[dam[order]]
