"""`mme predict`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mme.cli import flags

_SHOWN = 10


@flags.takes("missing", "out", "overwrite", "format", "threads", "quiet")
def predict(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a genomic fit or blup.")],
    genotypes: Annotated[
        list[str],
        typer.Argument(metavar="GENOTYPES...", help="The new animals, in one file or several, as for --genotypes."),
    ],
    **given: Any,
) -> None:
    """Breeding values of newly genotyped animals, from a saved fit.

    \b
    mme predict run1 calves.bed --out calves
    """
    from mme.api.evaluation import claimed_out
    from mme.errors import counted
    from mme.io.folders import staged, write_table
    from mme.options import Options, input_files
    from mme.results.fit import load
    from mme.results.summary import aligned, number
    from mme.runtime.session import working

    missing, options = given.pop("missing"), Options.checked(given)
    names = [f"predicted.{options.format}"]
    with working(options), claimed_out(options, names, input_files({"genotypes": genotypes})) as out:
        table = load(folder)._predicted(genotypes, missing)
        if out:
            with staged(out) as scratch:
                write_table(table, scratch, "predicted", options.format)
    parts = [f"{counted(table['level'].n_unique(), 'animal')} predicted from the marker effects in {folder}"]
    for (term, trait, effect), own in table.group_by("term", "trait", "effect", maintain_order=True):
        best = own.sort("estimate", descending=True).head(_SHOWN).select("level", "estimate", "call_rate").rows()
        title = f"Highest in {term} {trait}" + f" {effect}" * (effect != "Intercept")
        parts.append(aligned((title, "estimate", "call rate"), [(a, number(b, 5), f"{c:.3f}") for a, b, c in best]))
    print("\n\n".join([*parts, f"Results are in {out}." if out else "Add --out DIR to save every prediction."]))
