"""`mme pedigree`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mme.cli import flags

_TABLES = ("pedigree", "ainverse", "years", "faults")


@flags.takes("groups", "group_years", "missing", "out", "format", "threads", "quiet")
def pedigree(
    file: Annotated[str, typer.Argument(metavar="FILE", help="Columns id, sire and dam, and any of year and sex.")],
    prune: Annotated[
        str | None, typer.Option(metavar="RECORDS", help="Keep only these animals and their ancestors.")
    ] = None,
    columns: Annotated[
        list[str] | None, typer.Option("--id", metavar="COLUMN", help="The animals' column in RECORDS. Repeats.")
    ] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Refuse faults of date or sex too.")] = False,
    **given: Any,
) -> None:
    """List a pedigree's faults; sort and prune it; inbreeding and A-inverse.

    \b
    mme pedigree pedigree.csv --prune records.csv --out checked
    """
    from mme.errors import counted
    from mme.io.folders import check_spared, check_writable, staged, write_table
    from mme.io.parentage import refusal
    from mme.io.pedigrees import recorded_animals
    from mme.options import Options, texts
    from mme.relationship.pedigree import Pedigree
    from mme.results import pedigrees
    from mme.running import working

    options, out = Options.checked({name: given.pop(name) for name in ("format", "threads", "quiet")}), given.pop("out")
    if out:
        check_writable(Path(out))
        check_spared(Path(out), [f"{name}.{options.format}" for name in _TABLES], [file, prune])
    with working(options):
        whole = Pedigree.__new__(Pedigree)
        if (doubts := whole._read(file, **given, audited=True)) and strict:
            raise refusal(doubts)
        kept = whole.prune(recorded_animals(prune, texts(columns), texts(given["missing"]))) if prune else whole
        parts = [pedigrees.describe(kept, years := kept.by_year())]
        parts += [f"{len(whole) - len(kept):,} of {len(whole):,} animals were pruned."] * bool(prune)
        heading = f"{counted(len(doubts), 'fault')} of date or sex, which a fit passes over and --strict refuses:"
        parts += ["\n".join([heading, *(fault.message for fault in doubts)])] * bool(doubts)
        if out:
            tables = (kept.table(), pedigrees.inverse_table(kept), years, pedigrees.fault_table(doubts))
            with staged(Path(out)) as scratch:
                for name, table in zip(_TABLES, tables, strict=True):
                    write_table(table, scratch, name, options.format)
    print("\n\n".join(parts + [f"Results are in {out}."] * bool(out)))
