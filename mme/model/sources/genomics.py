"""A model's genotypes, after quality control, and the covariances that are made of them."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import polars as pl

from mme.arrays import Codes
from mme.errors import InputError, ModelError
from mme.io.genotypes.files import read_genotypes
from mme.options import CHOICES, ModelOptions
from mme.relationship.factored import Factored
from mme.relationship.genomic.blending import Recipe
from mme.relationship.genomic.markers import Markers, smaller_root
from mme.relationship.genomic.quality import Screen, genotyped_parents
from mme.relationship.genomic.single_step import SingleStep
from mme.relationship.pedigree.pedigree import Pedigree
from mme.relationship.structure import Additive
from mme.runtime.journal import Journal, note, stage

MOST_EXACT, DEFAULT_CORE = 15_000, 10_000  # genotyped animals
_FEW = 20
# Designs of one model share a matrix while any of them lives. A result, which holds only the genotypes, does not keep
# it.
_made: "WeakValueDictionary[tuple[Any, ...], Any]" = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Genomics:
    markers: Markers
    recipe: Recipe
    dropped: pl.DataFrame
    read: tuple[int, int]  # animals and markers

    @classmethod
    def of(cls, options: ModelOptions, pedigree: Pedigree | None, single_step: bool) -> "Genomics":
        _check(options, single_step)
        with stage("read", "Reading the genotypes"):
            screen = Screen(genotypes := read_genotypes(options.genotypes, options.missing))
        with stage("quality control", "Checking the genotypes"):
            screen.repeated_ids()
            if options.qc:
                screen.animal_calls(options.call_rate)
            screen.marker_calls(options.call_rate * options.qc, options.min_maf * options.qc)
            if options.qc and pedigree is not None:
                with Journal(silent=True).open():
                    places = np.where(screen.animals, pedigree._index.find(genotypes.ids, genotypes.name), -1)
                dams = np.full(len(pedigree), -1) if pedigree._parentage.grandsires else pedigree.dam
                screen.conflicts(genotyped_parents(pedigree.sire, dams, places), places, options.max_conflicts, True)
            if options.qc:
                automatic = options.duplicates == "auto"
                screen.duplicates(options.duplicates == "drop" or (automatic and single_step), spare_lines=automatic)
            markers = screen.passed()
        if markers.size < 2 or not markers.frequencies @ (1 - markers.frequencies) or not markers.diagonal.any():
            raise ModelError(f"{genotypes.name}: the animals that are left do not differ at any marker. Add more.")
        if markers.size > _FEW and not markers.genotypes.by_marker(np.ones(markers.size))[:, 2].any():
            note(
                f"{genotypes.name}: no dosage is near 2. They are taken as copies of an allele, not as shares from 0 "
                f"to 1."
            )
        core = DEFAULT_CORE * (markers.size > MOST_EXACT) if options.core is None else int(options.core)
        core *= single_step and core < markers.size
        if core and options.core is None:
            note(f"G is inverted by APY, with a core of {core:,} animals. --core changes that; --core 0 is exact.")
        recipe = Recipe((1 - options.blend, options.blend, 0, 0), "means" if options.tuning else None, core=core)
        return cls(markers, recipe, screen.dropped, genotypes.shape)

    def root(self) -> Factored:
        return _made.get((self,)) or _made.setdefault((self,), smaller_root(self.markers))

    def single_step(self, additive: Additive, genotyped: Codes, related: Additive | None = None) -> SingleStep:
        key = (self, additive.size, float(additive.mendelian.sum()), genotyped.tobytes())
        return _made.setdefault(key, SingleStep(additive, genotyped, self.markers, self.recipe, related))

    @property
    def summary(self) -> dict[str, Any]:
        counts = self.dropped.group_by("kind", "cause", maintain_order=True).len("count").to_dicts()
        return {
            "animals_read": self.read[0],
            "markers_read": self.read[1],
            "animals": self.markers.size,
            "markers": self.markers.draws,
            "dropped": counts,
            "core": self.recipe.core or None,
        }


def _check(options: ModelOptions, single_step: bool) -> None:
    if options.genotypes is None:
        raise InputError("A genomic term needs genotypes. Give them with --genotypes (genotypes= in Python).")
    if single_step and not options.inbreeding:
        raise InputError("Single step needs A-inverse and A22 to agree. Leave out --no-inbreeding, or use mme blupf90.")
    if not single_step and (options.blend, options.tuning, options.core) != (ModelOptions.blend, True, None):
        note("geno() takes G as it is, so --blend, --no-tuning and --core are not used.")
    for name, most in (("blend", 1), ("call_rate", 1), ("min_maf", 0.5), ("max_conflicts", 1)):
        if not (isinstance(value := getattr(options, name), Real) and 0 <= float(value) <= most):
            raise InputError(f"{name} is {value!r}. Give a share from 0 to {most}.")
    if not (options.core is None or (isinstance(options.core, Integral) and options.core >= 0)):
        raise InputError(f"core is {options.core!r}. Give a number of animals, or 0 for the exact inverse.")
    if options.duplicates not in CHOICES["duplicates"]:
        raise InputError(f"duplicates is {options.duplicates!r}. Choose from: {', '.join(CHOICES['duplicates'])}.")
