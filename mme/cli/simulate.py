"""`mme simulate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mme.cli import flags


@flags.takes("format")
def simulate(
    animals: Annotated[int, typer.Argument(metavar="ANIMALS", help="How many, 200 or more.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where pedigree.csv, records.csv and truth.csv go.")],
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same population.")] = 1,
    traits: Annotated[int, typer.Option(metavar="N", help="Traits y1, y2, ...")] = 1,
    lactations: Annotated[int, typer.Option(metavar="N", help="A cow has from 1 to N records.")] = 1,
    markers: Annotated[int, typer.Option(metavar="N", help="100 or more: drop genes, and write genotypes.bed.")] = 0,
    genotyped: Annotated[int | None, typer.Option(metavar="N", help="Of so many animals. Default: a tenth.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files of those names in DIR.")] = False,
    **options: Any,
) -> None:
    """Simulate a dairy population with known true values.

    \b
    mme simulate 100000 herd
    """
    from mme.errors import InputError
    from mme.io.folders import claimed, staged, write_table
    from mme.io.genotypes.files import write_bed
    from mme.options import Options
    from mme.runtime.session import working
    from mme.simulation import herd

    format, folder = Options.checked(options).format, folder.expanduser()
    tables, plink = ("pedigree", "records", "truth"), [f"genotypes.{own}" for own in ("bed", "bim", "fam") if markers]
    for path in (folder / name for name in (*(f"{table}.{format}" for table in tables), *plink)):
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists, and may hold real data. Choose another folder, or add --overwrite.")
    with claimed(folder, overwrite=overwrite), working(Options()):
        made = herd.simulate(
            animals, seed=seed, traits=traits, lactations=lactations, markers=markers, genotyped=genotyped
        )
        with staged(folder) as scratch:
            for name in tables:
                write_table(getattr(made, name), scratch, name, format)
            if made.genotypes:
                write_bed(made.genotypes, scratch / "genotypes")
    repeated, term = lactations > 1, "single_step(id)" if markers else "ped(id)"
    formula = f"y1 ~ C(hys) + age{' + C(lact) + (1|id)' * repeated} + (1|{term})"
    print(f"{animals:,} animals and {len(made.records):,} records are in {folder}.")
    print(f"True variances: {term} 30, {'id 15, residual 55' if repeated else 'residual 70'}. Try:")
    files = f"--pedigree {folder}/pedigree.{format}" + f" --genotypes {folder}/genotypes.bed" * bool(markers)
    print(f'  mme fit {folder}/records.{format} "{formula}" {files}')
