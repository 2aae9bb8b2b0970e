"""Fixed unknown-parent groups: the columns ZQ of X. A breeding value is then u + Qg.

As columns of X they get its rank, its g-inverses and its tests, whatever they are confounded with.
"""

from dataclasses import replace

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Mask, Sparse
from mme.io.tables import Table
from mme.linalg.ginverse import column_blocks
from mme.linalg.products import compact
from mme.model.design import Design, FixedEffects, RandomTerm
from mme.mpi.matrices import DividedMatrix


def _grouped_slots(design: Design, trait: int) -> list[tuple[RandomTerm, int, str]]:
    """Return each slot of a trait that has fixed groups, with the name of their term."""
    return [
        (term, slot, f"groups({(term.columns or [term.name])[0] if effect == 'Intercept' else effect})")
        for term in design.terms
        for slot, (_, effect) in enumerate(term.covariance.slots)
        if term.groups and term.covariance.traits[slot] == trait
    ]


def _columns(term: RandomTerm, slot: int, z: Sparse) -> Sparse:
    assert term.groups
    shares = term.groups[0]
    if isinstance(z, DividedMatrix):
        blocks = (shares[:, part].toarray() for part in column_blocks(shares.shape[1], term.covariance.levels))
        shares, z = sp.hstack([sp.csr_array(z.halo.fetch(block)) for block in blocks]), z.local
    return (z if term.width == 1 else z[:, slot :: term.width]) @ shares


def with_group_columns(design: Design) -> Design:
    return replace(design, fixed=[_extended(design, trait) for trait in range(len(design.traits))])


def _extended(design: Design, trait: int) -> FixedEffects:
    fixed, slots = design.fixed[trait], _grouped_slots(design, trait)
    if not slots:
        return fixed
    groups = [pl.DataFrame({"term": name, "level": term.groups[1]}) for term, _, name in slots if term.groups]
    count, start = len(groups[0]), len(fixed.names)
    # Like a factor's first level, the first group is the one to zero where the groups add up to the mean.
    order = start + np.concatenate([count * i + np.roll(np.arange(count), -1) for i in range(len(slots))])

    def recode(table: Table) -> tuple[Sparse, Mask]:
        assert fixed.recode
        rows, complete = fixed.recode(table)
        more = [_columns(term, slot, term.recode(table)[0]) for term, slot, _ in slots if term.recode]
        return compact(sp.hstack([rows, *more])), complete

    columns = [_columns(term, slot, term.z)[design.rows_of(trait)] for term, slot, _ in slots]
    return replace(
        fixed,
        names=pl.concat([fixed.names, *groups]),
        preference=np.append(fixed.preference, order),
        reference=np.append(fixed.reference, np.tile(np.arange(count) == 0, len(slots))),
        rest=compact(sp.hstack(columns if fixed.rest is None else [fixed.rest, *columns])),
        recode=recode,
    )


def group_map(design: Design) -> Sparse | None:
    """Return M, (random unknowns, columns of X), such that breeding values are u + Mβ; None without fixed groups."""
    if not any(term.groups for term in design.terms):
        return None
    shape = (design.random_slices[-1].stop, len(design.fixed_names))
    first = {term.name: own.start for term, own in zip(design.terms, design.random_slices, strict=True)}
    total = sp.csr_array(shape)
    for trait, own in enumerate(design.fixed_slices):
        stop = own.stop
        for term, slot, _ in reversed(_grouped_slots(design, trait)):
            assert term.groups
            q, stop = term.groups[0].tocoo(), stop - len(term.groups[1])
            total = total + sp.csr_array((q.data, (first[term.name] + q.row * term.width + slot, stop + q.col)), shape)
    return compact(total)
