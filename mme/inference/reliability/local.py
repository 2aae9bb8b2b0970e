"""The errors of a neighbourhood's terms, if every other effect were known.

A record observes *signals*: for each trait and each distinct covariate, the sum of the effects that have them.
"""

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.equations.system import Equations
from mme.inference.reliability.neighbourhood import Neighbourhood, held_groups, owners
from mme.linalg.small_steps import add_sandwiches, damp_all
from mme.model.incidence import Entry, Incidence, same_values
from mme.model.small_matrices import root
from mme.relationship.genomic import errors as genomic_errors
from mme.relationship.pedigree.families import Families, Paths, classes, propagated
from mme.relationship.structure import Additive

_GROUPS_AT_ONCE = 16


def local_errors(equations: Equations, neighbourhood: Neighbourhood) -> dict[int, Matrix]:
    """Return (levels, slots, slots) for each of the neighbourhood's terms, by its place."""
    records = _Records(equations, neighbourhood)
    structure = equations.design.terms[neighbourhood.term].structure
    width = records.width
    whitened = {}  # the companions' errors, as of effects with a covariance of I
    if structure.pedigree:
        animals, litters = records.through(structure.pedigree)
        if structure.genotyped_part:

            def peeled(pedigree: Additive, added: Matrix | None) -> Matrix:
                return records.through(pedigree, added)[0][:, :width, :width]

            genetic = animals[:, :width, :width]
            genetic[:] = genomic_errors.with_genotypes(structure.genotyped_part, peeled, genetic)
        whitened["litter"] = litters
        if "maternal" in neighbourhood.companions:
            whitened["maternal"] = records.maternal_errors(animals[:, width:, width:])
    else:
        assert structure.root
        animals = genomic_errors.by_markers(structure.root, records.on_animals())
    genetic = animals[:, :width, :width]
    if "permanent" in neighbourhood.companions:
        whitened["permanent"] = records.permanent_errors(genetic)
    by_term = {neighbourhood.term: genetic}
    for kind, index in neighbourhood.companions.items():
        by_term[index] = whitened[kind]
    return {index: _sandwiches(root(equations.covariances[index])[0], blocks) for index, blocks in by_term.items()}


def _sandwiches(left: Matrix, blocks: Matrix, places: Codes | None = None, count: int | None = None) -> Matrix:
    """Return left·block·left' for each block; or their sums at `count` places."""
    totals = np.zeros((len(blocks) if count is None else count, len(left), len(left)))
    places = np.arange(len(blocks), dtype=np.int32) if places is None else places.astype(np.int32)
    add_sandwiches(np.array(left, order="C"), np.ascontiguousarray(blocks), places, totals)
    return totals


class _Records:
    """The records' information on their signals, summed over each *unit*: those that have all their levels alike."""

    def __init__(self, equations: Equations, neighbourhood: Neighbourhood) -> None:
        self._equations, self._neighbourhood = equations, neighbourhood
        terms = equations.design.terms
        self._size = terms[neighbourhood.term].structure.size
        self._groups = held_groups(terms[neighbourhood.term])
        self.width = terms[neighbourhood.term].width
        self._covariates: list[Vector | None] = []
        for index in neighbourhood.terms:
            for entry in terms[index].incidence.entries:
                if not any(same_values(entry.covariate, covariate) for covariate in self._covariates):
                    self._covariates.append(entry.covariate)
        # The loadings of each kind of effect on the signals.
        self._of_animal = self._loadings(neighbourhood.term, neighbourhood.animals)
        self._of_mother = self._loadings(neighbourhood.term, neighbourhood.mothers)
        self._of_companions = {
            kind: np.zeros((len(self._of_animal), 0)) for kind in ("permanent", "maternal", "litter")
        }
        levels = {"animal": neighbourhood.animals}
        if neighbourhood.mothers is not None:
            levels["mother"] = neighbourhood.mothers
        for kind, index in neighbourhood.companions.items():
            levels[kind] = terms[index].incidence.level_columns()[0]
            self._of_companions[kind] = self._loadings(index, levels[kind])

        # Each unit's level of each kind, or -1 where the neighbourhood lacks that kind.
        units, firsts = classes(list(levels.values()))
        self._levels = dict.fromkeys(("mother", *self._of_companions), np.full(len(firsts), -1, np.int32))
        self._levels |= {name: column[firsts] for name, column in levels.items()}
        self._information = self._summed(units, len(firsts))
        if "permanent" in neighbourhood.companions:
            has_level = self._levels["permanent"] >= 0
            absorbed = self._information if has_level.all() else self._information[has_level]
            damp_all(absorbed, self._of_companions["permanent"] @ self._of_companions["permanent"].T)
            if not has_level.all():
                self._information[has_level] = absorbed

    def _loadings(self, index: int, column: Codes | None) -> Matrix:
        """Return (signals, slots): how a term's whitened effects enter the signals through one column of levels."""
        z = self._equations.design.terms[index].incidence
        loadings = np.zeros((len(self._covariates), z.observations.traits, z.width))
        for entry in z.entries:
            if entry.levels is column:
                place = [same_values(entry.covariate, covariate) for covariate in self._covariates].index(True)
                traits = np.flatnonzero(z.slots[entry.effect] >= 0)
                loadings[place, traits, z.slots[entry.effect, traits]] += 1
        return loadings.reshape(-1, z.width) @ root(self._equations.covariances[index])[0]

    def _summed(self, units: Codes, count: int) -> Matrix:
        observations = self._equations.design.residual.observations
        slots = np.arange(len(self._of_animal), dtype=np.int32).reshape(-1, observations.traits)
        entries = tuple(Entry(units, covariate, k) for k, covariate in enumerate(self._covariates))
        signals = Incidence(observations, count, slots, entries)
        return signals.level_blocks(self._equations.precision, np.ones(slots.size))

    def _count(self, kind: str) -> int:
        return self._equations.design.terms[self._neighbourhood.companions[kind]].structure.size

    def on_animals(self) -> Matrix:
        """Return the information on each animal, where no record has another."""
        return _sandwiches(self._of_animal.T, self._information, self._levels["animal"], self._size)

    def through(self, pedigree: Additive, added: Matrix | None = None) -> tuple[Matrix, Matrix]:
        """Return the errors of the animals and the litters in a pedigree, with any more information on each animal."""
        width = self.width
        size = width + self._of_companions["maternal"].shape[1]
        # Random groups are taken as known, like fixed ones: both parents often stem from one, which makes a loop.
        sire, dam = (
            np.where(parents < self._groups, np.int32(-1), parents) for parents in (pedigree.sire, pedigree.dam)
        )
        animals, mothers, litters = (self._levels[name] for name in ("animal", "mother", "litter"))
        has_mothers = self._neighbourhood.mothers is not None
        is_joined = has_mothers or "litter" in self._neighbourhood.companions

        # A unit is its animal's own if it has that animal's litter and dam. Any other, as by fostering, stands apart.
        litter_of_animal = owners(animals, litters, self._size)
        is_member = (animals >= 0) & (litter_of_animal[animals] == litters)
        if has_mothers:
            is_member &= dam[animals] == mothers
        pairs = np.flatnonzero(~is_member) if is_joined else np.empty(0, int)
        levels_of_pairs = np.column_stack([animals[pairs], mothers[pairs], litters[pairs]])
        families = Families.of(sire, dam, litter_of_animal, levels_of_pairs)
        if is_joined:
            places = animals.copy()
            places[pairs] = self._size + np.arange(len(pairs))
            information = _sandwiches(np.eye(len(self._of_animal)), self._information, places, self._size + len(pairs))
            below = np.zeros((self._size, size, size))
        else:
            information, below = np.empty((0, 0, 0)), self.on_animals()
        if added is not None:
            below[:, :width, :width] += added
        variances = (pedigree.mendelian, given_groups(pedigree, self._groups))
        loadings = (
            self._of_animal,
            np.hstack([self._of_mother, self._of_companions["maternal"]]),
            self._of_companions["litter"],
        )
        paths = Paths.of(pedigree.share, *(of_effects if is_joined else of_effects[:0] for of_effects in loadings))
        errors, of_litters = propagated(families, paths, variances, information, below, width)
        errors[: self._groups] = 0
        if "litter" in self._neighbourhood.companions:
            unrecorded = self._count("litter") - len(of_litters)
            of_litters = np.concatenate([of_litters, np.tile(np.eye(of_litters.shape[1]), (unrecorded, 1, 1))])
        return errors, of_litters

    def maternal_errors(self, of_dams: Matrix) -> Matrix:
        """Return the errors of the maternal environments, from those that the animals carry."""
        dams = owners(self._levels["maternal"], self._levels["mother"], self._count("maternal"))
        errors = of_dams[dams]
        errors[dams < 0] = np.eye(errors.shape[1])
        return errors

    def permanent_errors(self, genetic: Matrix) -> Matrix:
        """Return I - S'NS + S'NVNS, for the information N that is left by absorbing, and the animal's error V."""
        loadings, levels = self._of_companions["permanent"], self._levels["permanent"]
        count = self._count("permanent")
        errors = np.eye(loadings.shape[1]) - _sandwiches(loadings.T, self._information, levels, count)
        units = owners(levels, np.arange(len(levels), dtype=np.int32), count)
        for part in np.array_split(np.flatnonzero(units >= 0), count // 20_000 + 1):
            regressions = loadings.T @ self._information[units[part]] @ self._of_animal
            of_animals = genetic[self._levels["animal"][units[part]]]
            errors[part] += regressions @ of_animals @ regressions.transpose(0, 2, 1)
        return errors


def given_groups(pedigree: Additive, groups: int) -> Vector:
    """Return the diagonal of A if the leading random groups were known."""
    diagonal = pedigree.diagonal
    for first in range(0, groups, _GROUPS_AT_ONCE):
        shares = pedigree.root_times(np.eye(pedigree.size, min(_GROUPS_AT_ONCE, groups - first), -first))[groups:]
        diagonal[groups:] -= np.einsum("ij,ij->i", shares, shares)
    return diagonal
