"""The animals whose proofs are deregressed, placed in their pedigree."""

import numpy as np
import polars as pl

from mme.arrays import Codes
from mme.errors import InputError, counted, listing
from mme.io.labels import comparable, lookup
from mme.io.missing import missing_texts
from mme.io.spellings import match_ids
from mme.model.sources.group_model import UNGROUPED
from mme.model.sources.pedigrees import read_pedigree
from mme.options import ModelOptions
from mme.publishing.methods import Inheritance
from mme.publishing.proof_tables import ProofTable
from mme.publishing.runs import pedigree_of
from mme.relationship.pedigree.groups import GeneticGroups
from mme.relationship.pedigree.pedigree import Pedigree
from mme.runtime.journal import note


class Population:
    """The animals with proofs and their ancestors, followed by those that the pedigree lacks."""

    def __init__(self, proofs: ProofTable, model: ModelOptions) -> None:
        pedigree = read_pedigree(model, missing_texts(model.missing))
        assert isinstance(pedigree, Pedigree)
        self._levels = _animals_with_proofs(proofs, pedigree)
        places = _places_in(pedigree, self._levels, proofs.name)
        is_listed = places >= 0
        listed = pedigree._labels.gather(places[is_listed])
        if len(listed) < len(pedigree):
            pedigree = pedigree.prune(listed)
            places[is_listed] = lookup(*comparable(listed, pedigree._labels))
        strangers = len(places) - len(listed)
        places[~is_listed] = len(pedigree) + np.arange(strangers)
        self._places = np.append(places, -1)  # a level that is not found takes the last

        self.animals = pedigree._structure(strangers, model.inbreeding)
        with_groups = self.animals
        if pedigree.groups:
            groups = GeneticGroups.of(self.animals, pedigree._parentage)
            with_groups = groups.as_parents(self.animals, 1.0 if model.random_groups else np.inf)
        self.inheritance = Inheritance(self.animals, with_groups)

    def places(self, levels: pl.Series) -> Codes:
        """Return each level's place among the animals, or -1 for a group."""
        return self._places[lookup(levels, self._levels)]


def _animals_with_proofs(proofs: ProofTable, pedigree: Pedigree) -> pl.Series:
    """Return the levels of all the traits, less random groups and metafounders, which have rows among the proofs."""
    pedigree_of_run = pedigree_of(proofs.run) if proofs.run else None
    groups_of_run = pedigree_of_run.groups if pedigree_of_run else ()
    if groups_of_run and not pedigree.groups:
        note(f"{proofs.name} has genetic groups, and this pedigree has none. Give its --groups or --group-years.")

    levels = pl.concat(trait.levels for trait in proofs.traits).unique(maintain_order=True)
    groups = [*pedigree.groups, *groups_of_run]
    if levels.dtype == pl.String and (levels == UNGROUPED).any():
        groups.append(UNGROUPED)
    return levels.filter(~levels.cast(pl.String).is_in(groups)) if groups else levels


def _places_in(pedigree: Pedigree, levels: pl.Series, source: str) -> Codes:
    """Return each animal's place in the pedigree, or -1. `source` is for messages."""
    places = match_ids(levels, pedigree._labels, source)
    is_listed = places >= 0
    if not is_listed.any():
        raise InputError(
            f"None of the IDs in {source} ({listing(levels.head(3))}, …) is in the pedigree. "
            "Check that both use the same."
        )
    strangers = levels.filter(~is_listed)
    if len(strangers):
        note(
            f"The pedigree lacks {counted(len(strangers), 'animal')} of {source}, such as {strangers[0]}. "
            "They are taken as founders."
        )
    listed = pedigree._labels.gather(places[is_listed])
    if listed.n_unique() < len(listed):
        twice = listed.filter(listed.is_duplicated())[0]
        raise InputError(f"{source} spells the ID {twice} in two ways. Write it the same way everywhere.")
    return places
