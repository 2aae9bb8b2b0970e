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
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files of those names in DIR.")] = False,
    **options: Any,
) -> None:
    """Simulate a dairy population with known true values.

    \b
    mme simulate 100000 herd
    """
    from mme import population
    from mme.errors import InputError
    from mme.io.folders import check_writable, staged, write_table
    from mme.options import Options
    from mme.running import working

    format = Options.checked(options).format
    check_writable(folder)
    for path in (folder / f"{name}.{format}" for name in ("pedigree", "records", "truth")):
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists, and may hold real data. Choose another folder, or add --overwrite.")
    with working(Options()):
        made = population.simulate(animals, seed=seed, traits=traits, lactations=lactations)
    with staged(folder) as scratch:
        for name, table in vars(made).items():
            write_table(table, scratch, name, format)
    repeated = lactations > 1
    formula = f"y1 ~ C(hys) + age{' + C(lact) + (1|id)' * repeated} + (1|ped(id))"
    print(f"{animals:,} animals and {len(made.records):,} records are in {folder}.")
    print(f"True variances: ped(id) 30, {'id 15, residual 55' if repeated else 'residual 70'}. Try:")
    print(f'  mme fit {folder}/records.{format} "{formula}" --pedigree {folder}/pedigree.{format}')
