"""`simulate`: it checks its arguments, and hands them to the kind of population that is asked for."""

from numbers import Integral
from typing import Literal, overload

import numpy as np

from mme.errors import InputError
from mme.runtime.forks import refuse_if_stranded
from mme.simulation.beef import beef
from mme.simulation.breeding import Genotyping
from mme.simulation.dairy import dairy
from mme.simulation.herd import plain_herd
from mme.simulation.pig import pig
from mme.simulation.population import NationalPopulation, Population

Kind = Literal["dairy", "beef", "pig"]
_KINDS = {"dairy": dairy, "beef": beef, "pig": pig}


@overload
def simulate(
    animals: int, *, kind: Kind, seed: int = ..., markers: int | None = ..., genotyped: int | None = ...
) -> NationalPopulation: ...


@overload
def simulate(
    animals: int,
    *,
    kind: str | None = ...,
    seed: int = ...,
    traits: int | None = ...,
    lactations: int | None = ...,
    markers: int | None = ...,
    genotyped: int | None = ...,
) -> Population: ...


def simulate(
    animals: int,
    *,
    kind: str | None = None,
    seed: int = 1,
    traits: int | None = None,
    lactations: int | None = None,
    markers: int | None = None,
    genotyped: int | None = None,
) -> Population:
    """Simulate twenty overlapping year classes of dairy cattle, or a national population of some `kind`.

    Without a kind, cows stay in their dam's herd, and a few bulls, used very unevenly across herds, sire all calves.
    5% of sires and 3% of dams go unrecorded. The additive variance is 30 and the residual 70, of which 15 is permanent
    if cows have several lactations. Genetic correlations are 0.5 and the others 0.2. Traits after the first are
    missing from 30% of the records.

    Parameters
    ----------
    animals : int
        The size of the pedigree, 200 or more.
    kind : {"dairy", "beef", "pig"}, optional
        A population under selection, with its own traits and model: test days with random regressions; weights with
        maternal effects; or a closed line in litters. It takes neither `traits` nor `lactations`.
    seed : int
        The same seed gives the same population.
    traits : int, optional
        The number of traits; by default 1.
    lactations : int, optional
        The most records that a cow has; by default 1.
    markers : int, optional
        None if 0, else 100 or more. Their genes are dropped through the pedigree, and make the breeding values.
    genotyped : int, optional
        How many animals have genotypes; by default a tenth. It needs `markers`.

    Returns
    -------
    Population
        The tables `pedigree`, `records` and `truth`, and any `genotypes`. With a kind, also the model's `formula`, its
        `options` (the pedigree among them) and the true `variances`.

    Raises
    ------
    InputError
        If a number is not whole or out of its range, `genotyped` comes without `markers`, or an option does not apply
        to the kind.
    """
    refuse_if_stranded()
    _check_count("animals", animals, 200)
    _check_count("seed", seed, 0)
    genotyping = _genotyping(animals, markers or 0, genotyped)
    rng = np.random.default_rng(seed)
    if kind is None:
        traits = 1 if traits is None else traits
        lactations = 1 if lactations is None else lactations
        _check_count("traits", traits, 1)
        _check_count("lactations", lactations, 1)
        return plain_herd(rng, animals, traits, lactations, genotyping)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"The kind '{kind}' is not known. Choose from: {', '.join(_KINDS)}.")
    of_plain_herd = {"traits": traits, "lactations": lactations}
    for name, value in of_plain_herd.items():
        if value is not None:
            raise InputError(
                f"--{name} does not apply to --kind {kind}, which has its own traits and records. "
                "Leave out one of the two."
            )
    return _KINDS[kind](rng, int(animals), genotyping)


def _genotyping(animals: int, markers: int, genotyped: int | None) -> Genotyping | None:
    if genotyped and not markers:
        raise InputError("genotyped needs markers. Give their number too, 100 or more.")
    _check_count("markers", markers, 100 if markers else 0)
    if genotyped is not None:
        _check_count("genotyped", genotyped, 2)
        if genotyped > animals:
            raise InputError(f"genotyped is {genotyped:,}, but there are {animals:,} animals. Give fewer.")
    return Genotyping(int(markers), int(genotyped or animals // 10)) if markers else None


def _check_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, Integral) or not least <= value < 2**31:
        raise InputError(f"{name} is {value}. Give a whole number, {least} or more.")
