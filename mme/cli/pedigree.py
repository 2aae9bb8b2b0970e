"""`mme pedigree`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mme.cli import flags


@flags.takes("groups", "group_years", "missing", "out", "format", "threads", "quiet")
def pedigree(
    file: Annotated[str, typer.Argument(metavar="FILE", help="Columns id, sire and dam, in any row order.")],
    **given: Any,
) -> None:
    """Check and sort a pedigree; compute inbreeding and A-inverse.

    \b
    mme pedigree pedigree.csv --out checked
    """
    from mme.io.folders import check_spared, check_writable, staged, write_table
    from mme.options import Options
    from mme.relationship import description
    from mme.relationship.pedigree import Pedigree
    from mme.running import working

    options, out = Options.checked({name: given.pop(name) for name in ("format", "threads", "quiet")}), given.pop("out")
    if out:
        check_writable(Path(out))
        check_spared(Path(out), [f"{name}.{options.format}" for name in ("pedigree", "ainverse")], [file])
    with working(options):
        checked = Pedigree(file, **given)
        text = description.describe(checked)
        if out:
            with staged(Path(out)) as scratch:
                write_table(checked.table(), scratch, "pedigree", options.format)
                write_table(description.inverse_table(checked), scratch, "ainverse", options.format)
    print(text + (f"\n\nResults are in {out}." if out else ""))
