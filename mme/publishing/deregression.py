"""`deregress`: from a table of proofs to records with weights, and their files."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl

from mme.arrays import Vector
from mme.errors import InputError, counted
from mme.io.folders import claimed, staged, write_table
from mme.io.frames import is_pandas, to_pandas
from mme.options import ModelOptions, Options, input_files, without_none
from mme.options.types import FilePath
from mme.publishing import methods
from mme.publishing.information import from_reliabilities, separate, without_inbreeding
from mme.publishing.population import Population
from mme.publishing.proof_tables import Proofs, read_proofs
from mme.publishing.trait_variances import TraitVariances, trait_variances
from mme.runtime.journal import note, stage
from mme.runtime.session import working

_METHODS = ("matrix", "garrick")
_TABLE = "deregressed"


@dataclass(frozen=True)
class DeregressedTrait:
    name: str
    file: str  # without its suffix: the one that holds this trait alone
    variances: TraitVariances
    table: pl.DataFrame  # level, trait, proof, weight
    given: int  # rows in the table of proofs
    base: float
    misfit: float  # root mean square: of the proofs that were left out, against what the others imply


def deregress(
    proofs: Any,
    pedigree: Any,
    variances: Any = None,
    *,
    var: Any = None,
    method: Literal["matrix", "garrick"] = "matrix",
    term: str | None = None,
    missing: Any = None,
    pedigree_columns: Any = None,
    groups: str | None = None,
    group_years: int | None = None,
    random_groups: bool = False,
    inbreeding: bool = True,
    out: FilePath | None = None,
    overwrite: bool = False,
    format: Literal["csv", "parquet"] = "csv",
    threads: int | None = None,
    quiet: bool = False,
) -> Any:
    """Turn breeding values back into records with weights, one trait at a time.

    Parameters
    ----------
    proofs : Fit, path or table
        A run or its folder; its proofs.csv or random.csv; or any table of IDs, estimates, and reliabilities or EDCs.
    pedigree : path, table, a list of these, or Pedigree
        As for `blup`.
    variances, var : optional
        The genetic and the residual variance, as for `blup`: a dict, a table or a `Fit`, or ``TERM=VALUE`` texts.
        By default those of the run.
    method : {"matrix", "garrick"}
        "matrix" takes all relatives with proofs out of each proof, so that BLUP of the result returns the proofs.
        "garrick" takes out the parent average alone.
    term : str, optional
        The term whose proofs these are. By default the only genetic one.
    missing, pedigree_columns, groups, group_years, random_groups, inbreeding : optional
        As for `blup`. Give those of the run that made the proofs.
    out, overwrite, format, threads, quiet : optional
        As for `blup`. `out` gets deregressed.csv, and with several traits a file for each too.

    Returns
    -------
    DataFrame
        The `level`, `trait`, `proof` and `weight` of each animal that has information of its own. A proof's residual
        variance is the trait's divided by the weight. It is of pandas if `proofs` is, else of Polars.

    Raises
    ------
    InputError
        If an input or an option has a fault, a variance is lacking, or no proof has information of its own.
    PedigreeError
        If the pedigree has faults.
    ModelError
        If the values of the animals without proofs do not converge.
    """
    model = {"pedigree": pedigree, "missing": missing, "pedigree_columns": pedigree_columns, "groups": groups}
    model |= {"group_years": group_years, "random_groups": random_groups, "inbreeding": inbreeding}
    run = {"variances": variances, "var": var, "out": out, "overwrite": overwrite, "format": format}
    run |= {"threads": threads, "quiet": quiet}
    traits = deregress_traits(proofs, method, term, ModelOptions(**without_none(model)), Options.checked(run))
    table = pl.concat(trait.table for trait in traits)
    return to_pandas(table) if is_pandas(proofs) else table


def deregress_traits(
    source: Any, method: str, term: str | None, model: ModelOptions, options: Options
) -> list[DeregressedTrait]:
    """Deregress each trait, and write any files."""
    if method not in _METHODS:
        raise InputError(f"The method '{method}' is not known. Choose from: {', '.join(_METHODS)}.")
    if model.pedigree is None:
        raise InputError("Deregression needs the pedigree. Give it with --pedigree.")
    inputs = input_files({"records": source, "pedigree": model.pedigree, "variances": options.variances})
    names = [f"{_TABLE}.{options.format}"]
    with working(options), claimed(options.out or None, names, inputs, options.overwrite) as folder:
        with stage("read", "Reading the proofs"):
            proofs = read_proofs(source, term, model.missing)
        variances = trait_variances(proofs, options)
        population = Population(proofs, model)
        traits = []
        for trait, of_trait, file in zip(proofs.traits, variances, _file_names(proofs.traits), strict=True):
            with stage("solve", f"Deregressing {trait.name}"):
                traits.append(_deregressed(population, trait, of_trait, method, file))
        if not any(len(trait.table) for trait in traits):
            raise InputError(f"No proof in {proofs.name} has information of its own. Check the reliabilities.")
        if folder:
            _write(traits, folder, options.format)
    return traits


def _deregressed(
    population: Population, proofs: Proofs, variances: TraitVariances, method: str, file: str
) -> DeregressedTrait:
    places = population.places(proofs.levels)
    is_animal = places >= 0
    has_proof = is_animal & ~np.isnan(proofs.estimate) & ((proofs.reliability > 0) | (proofs.edc > 0))

    def by_animal(values: Vector, otherwise: float) -> Vector:
        spread = np.full(population.animals.size, otherwise)
        spread[places[has_proof]] = values[has_proof]
        return spread

    estimates = by_animal(proofs.estimate, np.nan)
    reliability = by_animal(proofs.reliability, 0.0)
    from_daughters = by_animal(proofs.edc, 0.0) / variances.daughters_per_unit
    animals, inheritance = population.animals, population.inheritance
    if method == "matrix":
        if reliability.any():
            information = from_reliabilities(animals, reliability, inheritance.has_fixed_groups)
        else:
            information = separate(animals, np.full(animals.size, np.inf), from_daughters)
        result = methods.by_matrix(inheritance, estimates, information, variances.genetic)
    else:
        # A parent without a proof has the reliability that its relatives give it.
        errors = without_inbreeding(animals, reliability, from_daughters).errors
        result = methods.by_garrick(inheritance, estimates, np.where(reliability > 0, reliability, 1 - errors))

    is_kept = has_proof & ~np.isnan(result.proof[places])
    is_explained = has_proof & ~is_kept
    _note_left_out(proofs, proofs.levels.filter(is_animal & ~has_proof), "no estimate, or a reliability or EDC of 0")
    relatives = "relatives'" if method == "matrix" else "parents'"
    _note_left_out(proofs, proofs.levels.filter(is_explained), f"no more reliability than the {relatives} proofs give")
    misses = (estimates - result.implied)[places[is_explained]]
    table = pl.DataFrame(
        {
            "level": proofs.levels.filter(is_kept).cast(pl.String),
            "proof": result.proof[places[is_kept]],
            "weight": result.information[places[is_kept]] * variances.residual / variances.genetic,
        }
    )
    return DeregressedTrait(
        name=proofs.name,
        file=file,
        variances=variances,
        table=table.select("level", pl.lit(proofs.name).alias("trait"), "proof", "weight"),
        given=int(is_animal.sum()),
        base=result.base,
        misfit=float(np.sqrt(np.mean(misses**2))) if len(misses) and method == "matrix" else np.nan,
    )


def _note_left_out(proofs: Proofs, levels: pl.Series, cause: str) -> None:
    if len(levels):
        note(f"{proofs.name}: left out {counted(len(levels), 'animal')} with {cause}, such as {levels[0]}.")


def _file_names(traits: list[Proofs]) -> list[str]:
    """`mme blup` takes a row for a record, so each of several traits gets a file of its own."""
    if len(traits) == 1:
        return [_TABLE]
    endings = [re.sub(r"[^\w.-]+", "_", trait.name)[:80].strip("_") for trait in traits]
    if len({ending.casefold() for ending in endings}) < len(endings):
        endings = [f"{number}-{ending}" for number, ending in enumerate(endings, 1)]
    return [f"{_TABLE}-{ending}" for ending in endings]


def _write(traits: list[DeregressedTrait], folder: Path, format: str) -> None:
    earlier = [path.name for path in folder.glob(f"{_TABLE}*")]
    with staged(folder, earlier) as scratch:
        write_table(pl.concat(trait.table for trait in traits), scratch, _TABLE, format)
        if len(traits) > 1:
            for trait in traits:
                write_table(trait.table, scratch, trait.file, format)
