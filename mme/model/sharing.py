"""One array for each covariate, however many terms have it."""

from dataclasses import replace

from mme.arrays import Vector
from mme.model.design import Design, RandomTerm
from mme.model.incidence import Incidence, same_values


def with_shared_covariates(design: Design) -> Design:
    """A test-day model has the same Legendre polynomials in four terms, and each is as long as the records."""
    distinct: list[Vector] = []

    def shared(covariate: Vector | None) -> Vector | None:
        if covariate is None:
            return None
        for known in distinct:
            if same_values(known, covariate):
                return known
        distinct.append(covariate)
        return covariate

    def sharing(term: RandomTerm) -> RandomTerm:
        if not isinstance(term.z, Incidence):
            return term
        entries = tuple(replace(entry, covariate=shared(entry.covariate)) for entry in term.z.entries)
        return replace(term, z=replace(term.z, entries=entries))

    # Traits that share their fixed effects go on doing so.
    fixed = {
        key: replace(effects, blocks=[replace(block, values=shared(block.values)) for block in effects.blocks])
        for key, effects in {id(effects): effects for effects in design.fixed}.items()
    }
    terms = [sharing(term) for term in design.terms]
    return replace(design, fixed=[fixed[id(effects)] for effects in design.fixed], terms=terms)
