"""How a model takes its unknown-parent groups, where that is not as plain fixed or random groups."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Codes, Matrix
from mme.errors import InputError, counted, listing
from mme.io.genotypes.marker_values import one_number
from mme.io.matrices import read_matrix
from mme.io.pedigree.parentage import group_code, with_founders
from mme.model.sources.genomics import Genomics
from mme.mpi.pedigrees import DividedPedigree
from mme.options import ModelOptions
from mme.relationship.genomic.gamma import estimated_gamma
from mme.relationship.pedigree.groups import GeneticGroups
from mme.relationship.pedigree.metafounders import Metafounders
from mme.relationship.pedigree.pedigree import Pedigree
from mme.runtime.journal import Journal, note, stage

UNGROUPED = "unknown"  # the metafounder of the unknown parents that have no group
_LEAST_EIGENVALUE = 1e-8  # of Γ, as a share of the largest


@dataclass(frozen=True, eq=False)
class GroupModel:
    gamma: Matrix | None = None  # if the pedigree's groups are metafounders
    names: tuple[str, ...] = ()  # of its rows, which are in the order of those groups
    is_estimated: bool = False  # Γ is from the genotypes
    is_altered: bool = False  # altered QP
    has_j_factor: bool = False

    def metafounders(self, pedigree: Pedigree, founders: int) -> Metafounders:
        """Return A for the metafounders, the pedigree's animals and some further founders."""
        assert self.gamma is not None
        with stage("inbreeding", f"Inbreeding of {counted(len(pedigree), 'animal')}, with metafounders"):
            return Metafounders.of_groups(_groups_of(pedigree, founders), self.gamma)

    def gamma_table(self) -> pl.DataFrame:
        """Return Γ as a square table, which the option `metafounders` reads."""
        assert self.gamma is not None
        return pl.DataFrame({"metafounder": self.names} | dict(zip(self.names, self.gamma, strict=True)))

    @property
    def variance_ratio(self) -> float:
        """The genetic variance among founders drawn evenly from the metafounders, over that of the model."""
        return 1.0 if self.gamma is None else float(1 + np.diag(self.gamma).mean() / 2 - self.gamma.mean())

    @property
    def summary(self) -> dict[str, Any]:
        if self.gamma is None:
            return {"model": "altered" if self.is_altered else "qp", "j_factor": self.has_j_factor}
        return {
            "model": "metafounders",
            "metafounders": len(self.gamma),
            "estimated": self.is_estimated,
            "variance_ratio": self.variance_ratio,
        }


def has_metafounders(options: ModelOptions) -> bool:
    return options.metafounders is not None and options.metafounders is not False


def estimates_gamma(options: ModelOptions) -> bool:
    return isinstance(options.metafounders, str) and options.metafounders == "estimate"


def check_group_options(
    options: ModelOptions, pedigree: Pedigree | DividedPedigree | None, has_pedigree_term: bool, single_step: bool
) -> None:
    """Refuse options on groups that do not fit the model or each other, before any genotypes are read.

    The terms that count are those that give breeding values: ped(id):env and dom(id) take no groups.
    """
    is_altered = options.group_model == "altered"
    for flag, is_given in (("--group-model altered", is_altered), ("--j-factor", options.j_factor)):
        if is_given and not single_step:
            raise InputError(f"{flag} is for single step. Write (1|single_step(id)), or leave it out.")
        if is_given and has_metafounders(options):
            raise InputError(f"Metafounders put G and the pedigree on one base, so {flag} is not needed. Leave it out.")
    if is_altered and options.random_groups:
        raise InputError(
            "--group-model altered is for fixed groups. Random groups are a part of A, so G replaces them among the "
            "genotyped animals already. Leave out one of the two options."
        )
    if is_altered and pedigree is not None and not pedigree.groups:
        raise InputError("--group-model altered needs groups. Name them with --groups, or use --group-years.")
    if not has_metafounders(options):
        if pedigree is not None and pedigree.groups and not has_pedigree_term:
            note(
                "No term takes the genetic groups, so they are only unknown parents. Groups are means of breeding "
                "values: to fit them, add (1|ped(id)) or (1|single_step(id))."
            )
        return
    if isinstance(pedigree, DividedPedigree):
        raise InputError("--metafounders does not run under MPI. Leave it out, or run without mpiexec.")
    if pedigree is None or not has_pedigree_term:
        raise InputError("--metafounders needs --pedigree, and a term such as (1|ped(id)) or (1|single_step(id)).")
    if estimates_gamma(options) and options.genotypes is None:
        raise InputError(
            "--metafounders estimate needs genotypes: a pedigree does not tell how its groups are related. Add "
            "--genotypes, or give Γ as a file."
        )
    if pedigree._parentage.grandsires:
        raise InputError("--metafounders needs a pedigree of sires and dams, not of maternal grandsires.")
    if pedigree._parentage.selfing is not None:
        raise InputError("--metafounders does not take generations of selfing. Give each generation a row of its own.")
    if not options.inbreeding:
        raise InputError("Metafounders make every animal inbred. Leave out --no-inbreeding.")


def at_half(options: ModelOptions) -> ModelOptions:
    """Return the options that make G as metafounders need it: at frequencies of a half, and not tuned."""
    if options.frequencies is not None and one_number(options.frequencies) != 0.5:
        raise InputError("With metafounders G is at allele frequencies of a half. Leave out --frequencies.")
    return replace(options, frequencies=0.5, tuning=False)


def read_group_model(
    options: ModelOptions, pedigree: Pedigree, single_step: Genomics | None
) -> tuple[GroupModel | None, Pedigree]:
    """Return the model of the groups, or None for plain ones; and the pedigree, which may gain a metafounder.

    `single_step` has the genotypes of any single-step term.
    """
    if has_metafounders(options):
        if estimates_gamma(options):
            model, pedigree = _estimated(options, pedigree, single_step)
        else:
            model, pedigree = _given(options, pedigree)
        ratio = model.variance_ratio
        note(
            "Genetic variances, given or estimated, and ratios of them are on the scale of the metafounders. A "
            f"variance among unrelated founders is {ratio:.3f} times as large: divide one from such a model by that."
        )
        return model, pedigree
    is_altered = options.group_model == "altered"
    if single_step and pedigree.groups and not options.random_groups and not is_altered:
        note(
            "The groups add to the genotyped animals' values too (full QP), although genotypes show an animal's "
            "origin. That can bias or inflate them. Use --group-model altered, or for small groups --metafounders "
            "estimate."
        )
    if is_altered or options.j_factor:
        return GroupModel(is_altered=is_altered, has_j_factor=bool(options.j_factor)), pedigree
    return None, pedigree


def _estimated(options: ModelOptions, pedigree: Pedigree, genomics: Genomics | None) -> tuple[GroupModel, Pedigree]:
    if genomics is None:  # the genotypes serve for Γ alone
        genomics = Genomics.of(replace(options, frequencies=0.5), pedigree, single_step=False)
    pedigree = _with_all_grouped(pedigree)
    genotypes = genomics.markers.genotypes
    with Journal(silent=True).open():  # spellings are noted when a term's levels are found
        places = pedigree._index.find(genotypes.ids, genotypes.name)
    listed = np.flatnonzero(places >= 0)
    if not len(listed):
        raise InputError(
            f"{genotypes.name}: no ID ({listing(genotypes.ids.head(3))}, …) is in {pedigree._name}, so Γ cannot be "
            "estimated. Check that both use the same."
        )
    animals, first = np.unique(places[listed], return_index=True)
    groups = _groups_of(pedigree, 0)
    with stage("genomic", f"Estimating Γ of {counted(len(groups.names), 'metafounder')}"):
        gamma = estimated_gamma(groups, animals, listed[first], genomics.markers)
    _note_unseen(groups, animals)
    return GroupModel(gamma, pedigree.groups, is_estimated=True), pedigree


def _note_unseen(groups: GeneticGroups, genotyped: Codes) -> None:
    is_genotyped = np.bincount(genotyped, minlength=len(groups.sire)).astype(float)
    genomes = groups.transposed_times(is_genotyped[:, None])[:, 0]
    unseen = [name for name, count in zip(groups.names, genomes, strict=True) if count < 1]
    if unseen:
        note(
            f"The genotyped animals have less than one genome from {counted(len(unseen), 'metafounder')} "
            f"({listing(unseen)}). Their part of Γ is a guess: that they are like the others. Consider merging them."
        )


def _given(options: ModelOptions, pedigree: Pedigree) -> tuple[GroupModel, Pedigree]:
    source = options.metafounders
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "The matrix Γ"
    with stage("read", "Reading Γ"):
        levels, matrix = read_matrix(source, "Γ")
    place_of = {level: place for place, level in enumerate(levels.cast(pl.String))}
    if UNGROUPED in place_of:
        pedigree = _with_all_grouped(pedigree)
    if not pedigree.groups:
        raise InputError(
            "--metafounders needs groups. Name them with --groups, or make them with --group-years. For one "
            f"metafounder of all unknown parents, call it '{UNGROUPED}' in Γ."
        )
    absent = [group for group in pedigree.groups if group not in place_of]
    if absent:
        raise InputError(
            f"{name} lacks {counted(len(absent), 'group')} of the pedigree: {listing(absent)}. Give Γ a row and a "
            "column for each, named as in the pedigree."
        )
    places = [place_of[group] for group in pedigree.groups]
    gamma = matrix[places][:, places].toarray()
    check_gamma(gamma, pedigree.groups, name)
    ungrouped = _ungrouped_parents(pedigree)
    if ungrouped:
        note(
            f"{pedigree._name} has {counted(ungrouped, 'unknown parent')} in no group, taken as related to no "
            f"metafounder. To give them one, add '{UNGROUPED}' to Γ."
        )
    return GroupModel(gamma, pedigree.groups), pedigree


def check_gamma(gamma: Matrix, groups: tuple[str, ...], name: str) -> None:
    """Refuse a matrix that cannot be the relationships of metafounders."""
    diagonal = np.diag(gamma)
    is_outside = (diagonal <= 0) | (diagonal >= 2)
    if is_outside.any():
        place = int(is_outside.argmax())
        raise InputError(
            f"{name} has {diagonal[place]:g} on the diagonal for {groups[place]}. A metafounder's relationship with "
            "itself is above 0 and below 2. Correct it."
        )
    eigenvalues = np.linalg.eigvalsh(gamma)
    if eigenvalues[0] < _LEAST_EIGENVALUE * eigenvalues[-1]:
        raise InputError(
            f"{name} is not positive definite: its least eigenvalue is {eigenvalues[0]:.2g}. Merge metafounders "
            "that are the same, or add a little to the diagonal."
        )


def _ungrouped_parents(pedigree: Pedigree) -> int:
    return int(np.count_nonzero(pedigree._parentage.sire == -1) + np.count_nonzero(pedigree._parentage.dam == -1))


def _with_all_grouped(pedigree: Pedigree) -> Pedigree:
    """Return the pedigree with one more group, for any unknown parents that have none."""
    if not _ungrouped_parents(pedigree):
        return pedigree
    if pedigree._labels.dtype == pl.String and (pedigree._labels == UNGROUPED).any():
        raise InputError(
            f"{pedigree._name} has an animal called '{UNGROUPED}'. If that stands for an unknown parent, declare it "
            "with --missing."
        )
    parentage = pedigree._parentage
    names = tuple(dict.fromkeys((*parentage.groups, UNGROUPED)))
    code = _ungrouped_code(names)
    sire, dam = (np.where(parents == -1, code, parents) for parents in (parentage.sire, parentage.dam))
    return pedigree._with_parentage(replace(parentage, sire=sire, dam=dam, groups=names))


def _ungrouped_code(groups: tuple[str, ...]) -> int:
    """Return the parent code of the metafounder of ungrouped parents, or if there is none that of an unknown parent."""
    return int(group_code(np.array(groups.index(UNGROUPED)))) if UNGROUPED in groups else -1


def _groups_of(pedigree: Pedigree, founders: int) -> GeneticGroups:
    """Return Q for the pedigree and some further founders, who stem from the metafounder of ungrouped parents."""
    parentage = pedigree._parentage
    code = _ungrouped_code(parentage.groups)
    sire, dam = (with_founders(parents, founders, code).astype(np.int32) for parents in (parentage.sire, parentage.dam))
    return GeneticGroups(parentage.groups, sire, dam, 0.5)
