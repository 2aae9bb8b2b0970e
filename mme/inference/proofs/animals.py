"""Where a model has its animals."""

from mme.errors import InputError
from mme.inference.reparameterised import Source, original
from mme.model.design import Design, RandomTerm
from mme.relationship.pedigree.pedigree import Pedigree


def genetic_terms(design: Design, option: str) -> dict[int, RandomTerm]:
    """Return the terms that have breeding values, by their places. Refuse an option that needs one, if none has."""
    terms = {place: term for place, term in enumerate(design.terms) if term.genetic}
    if not terms:
        raise InputError(f"{option} needs breeding values, and the model has none. Add a term such as (1|ped(id)).")
    return terms


def pedigree_of(source: Source) -> Pedigree | None:
    """Return the pedigree of a model that is from formulas."""
    pedigree = getattr(original(source), "pedigree", None)
    return pedigree if isinstance(pedigree, Pedigree) else None


def first_animal(term: RandomTerm) -> int:
    """Return the first level that is an animal. Those before it are random genetic groups."""
    pedigree = term.structure.pedigree
    return pedigree.groups if pedigree else 0
