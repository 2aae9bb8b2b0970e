"""Small runs on simulated files, which leave the kernels of such runs compiled."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mme.api.model import Model
from mme.io.genotypes.bed import write_bed
from mme.simulation.kinds import simulate
from mme.simulation.population import NationalPopulation, Population

_ANIMALS = 2000
_FIXED = "C(hys) + C(lact) + age"

Rehearsals = dict[str, Callable[[], None]]


def of_animal_models(traits: int, folder: Path) -> Rehearsals:
    """Simulate a herd, and return runs of its animal model by name. They write in `folder`."""
    herd = simulate(_ANIMALS, traits=traits, lactations=3)
    files = _written(herd, folder)
    responses = " + ".join(f"y{trait + 1}" for trait in range(traits))
    formula = f"{responses} ~ {_FIXED} + (1|id) + (1|ped(id))"
    return {solver: partial(_fit, formula, files, solver) for solver in ("direct", "pcg")}


def of_genomic_models(folder: Path) -> Rehearsals:
    herd = simulate(_ANIMALS, lactations=3, markers=200, genotyped=200)
    files = _written(herd, folder)
    assert herd.genotypes
    write_bed(herd.genotypes, folder / "genotypes")
    files["genotypes"] = folder / "genotypes.bed"
    formula = f"y1 ~ {_FIXED} + (1|id) + (1|single_step(id))"
    return {solver: partial(_fit, formula, files, solver) for solver in ("direct", "pcg")}


def of_national_model(kind: str, folder: Path) -> Rehearsals:
    population = simulate(_ANIMALS, kind=kind)
    assert isinstance(population, NationalPopulation)
    files = population.options | _written(population, folder)  # the pedigree too is read from its file

    def blup(solver: Any) -> None:
        model = Model(population.formula, **files, quiet=True)
        model.blup(population.varcorr(), solver=solver, quiet=True)

    return {solver: partial(blup, solver) for solver in ("direct", "pcg")}


def _written(population: Population, folder: Path) -> dict[str, Any]:
    files = {table: folder / f"{table}.csv" for table in ("records", "pedigree")}
    for table, path in files.items():
        getattr(population, table).write_csv(path)
    return files


def _fit(formula: str, files: dict[str, Any], solver: Any) -> None:
    Model(formula, **files, quiet=True).fit(solver=solver, max_iterations=2, quiet=True)


@contextmanager
def as_if_large() -> Iterator[None]:
    """Factor even small matrices as large ones are."""
    named = os.environ.get("MME_BACKEND")
    os.environ["MME_BACKEND"] = "multifrontal"
    try:
        yield
    finally:
        if named is None:
            del os.environ["MME_BACKEND"]
        else:
            os.environ["MME_BACKEND"] = named
