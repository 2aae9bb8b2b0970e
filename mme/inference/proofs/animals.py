"""Where a model has its animals."""

from mme.inference.reparameterised import Source, original
from mme.model.design import RandomTerm
from mme.relationship.pedigree.pedigree import Pedigree


def pedigree_of(source: Source) -> Pedigree | None:
    """Return the pedigree of a model that is from formulas."""
    pedigree = getattr(original(source), "pedigree", None)
    return pedigree if isinstance(pedigree, Pedigree) else None


def first_animal(term: RandomTerm) -> int:
    """Return the first level that is an animal. Those before it are random genetic groups."""
    pedigree = term.structure.pedigree
    return pedigree.groups if pedigree else 0
