"""`mme simulate`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from mme.cli import flags
from mme.errors import InputError

_TABLES = ("pedigree", "records", "truth")
_PLINK_FILES = ("genotypes.bed", "genotypes.bim", "genotypes.fam")
_FEWEST_FOR_FIXED_GROUPS = 100_000  # cattle; with fewer, the yearly groups' errors swamp the reliabilities


@flags.takes("simulate")
def simulate(
    animals: Annotated[int, typer.Argument(metavar="ANIMALS", help="How many, 200 or more.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where pedigree.csv, records.csv and truth.csv go.")],
    kind: Annotated[
        str | None, typer.Option(metavar="NAME", help="A national population with its own model: dairy, beef, pig.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same population.")] = 1,
    traits: Annotated[int | None, typer.Option(metavar="N", help="Traits y1, y2, ... Default 1.")] = None,
    lactations: Annotated[
        int | None, typer.Option(metavar="N", help="A cow has from 1 to N records. Default 1.")
    ] = None,
    markers: Annotated[
        int | None, typer.Option(metavar="N", help="100 or more: drop genes, and write genotypes.bed.")
    ] = None,
    genotyped: Annotated[int | None, typer.Option(metavar="N", help="Of so many animals. Default: a tenth.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files of those names in DIR.")] = False,
    **options: Any,
) -> None:
    """Simulate a population with known true values.

    \b
    mme simulate 100000 herd
    mme simulate 100000 cattle --kind beef --markers 10000
    """
    from mme.io.folders import claimed, staged, write_table
    from mme.io.genotypes.bed import write_bed
    from mme.options import Options
    from mme.runtime.session import working
    from mme.simulation import kinds
    from mme.simulation.population import NationalPopulation

    table_format = Options.checked(options).format
    folder = folder.expanduser()
    names = [f"{table}.{table_format}" for table in _TABLES]
    if kind:
        names.append(f"variances.{table_format}")
    if markers:
        names += _PLINK_FILES
    for name in names:
        if (folder / name).exists() and not overwrite:
            raise InputError(
                f"{folder / name} exists, and may hold real data. Choose another folder, or add --overwrite."
            )
    with claimed(folder, overwrite=overwrite), working(Options()):
        population = kinds.simulate(
            animals, kind=kind, seed=seed, traits=traits, lactations=lactations, markers=markers, genotyped=genotyped
        )
        with staged(folder) as scratch:
            for table in _TABLES:
                write_table(getattr(population, table), scratch, table, table_format)
            if isinstance(population, NationalPopulation):
                write_table(population.varcorr(), scratch, "variances", table_format)
            if population.genotypes:
                write_bed(population.genotypes, scratch / "genotypes")
    print(f"{animals:,} animals and {len(population.records):,} records are in {folder}.")
    if isinstance(population, NationalPopulation):
        groups = _group_flags(population.options.get("groups"), kind, animals)
        _suggest_blup(folder, table_format, population.formula, groups, bool(markers))
    else:
        _suggest_fit(folder, table_format, repeated=(lactations or 1) > 1, genomic=bool(markers))


def _quoted(path: Path) -> str:
    """Return a path as a word of a command. One that starts with a dash would be read as a flag."""
    return shlex.quote(str(path.absolute() if str(path).startswith("-") else path))


def _group_flags(groups: str | None, kind: str | None, animals: int) -> list[str]:
    if not groups:
        return []
    if kind != "pig" and animals < _FEWEST_FOR_FIXED_GROUPS:
        return ["--groups", groups, "--random-groups"]
    return ["--groups", groups]


def _suggested(command: str, folder: Path, table_format: str, formula: str, groups: list[str], genomic: bool) -> str:
    """Return a command that runs a model on the simulated files."""
    words = ["mme", command, _quoted(folder / f"records.{table_format}"), f'"{formula}"']
    words += ["--pedigree", _quoted(folder / f"pedigree.{table_format}"), *groups]
    if genomic:
        words += ["--genotypes", _quoted(folder / "genotypes.bed")]
    return " ".join(words)


def _suggest_blup(folder: Path, table_format: str, formula: str, groups: list[str], genomic: bool) -> None:
    """Print the command that evaluates a national population at its true variances."""
    command = _suggested("blup", folder, table_format, formula, groups, genomic)
    variances = folder / f"variances.{table_format}"
    print("To evaluate them at the true variances:")
    print(f"  {command} --variances {_quoted(variances)} --out {_quoted(folder / 'results')}")


def _suggest_fit(folder: Path, table_format: str, repeated: bool, genomic: bool) -> None:
    """Print the true variances, and the command that estimates them."""
    genetic_term = "single_step(id)" if genomic else "ped(id)"
    repeated_terms = " + C(lact) + (1|id)" if repeated else ""
    formula = f"y1 ~ C(hys) + age{repeated_terms} + (1|{genetic_term})"
    print(f"True variances: {genetic_term} 30, {'id 15, residual 55' if repeated else 'residual 70'}. Try:")
    print(f"  {_suggested('fit', folder, table_format, formula, [], genomic)}")
