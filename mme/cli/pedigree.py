"""`mme pedigree`."""

from typing import Annotated, Any

import typer

from mme.cli import flags

_TABLES = ("pedigree", "ainverse", "years", "faults")


@flags.takes("pedigree")
def pedigree(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="Columns id, sire and dam, and any of year and sex. Several are merged."
        ),
    ],
    prune: Annotated[
        str | None, typer.Option(metavar="RECORDS", help="Keep only these animals and their ancestors.")
    ] = None,
    columns: Annotated[
        list[str] | None, typer.Option("--id", metavar="COLUMN", help="The animals' column in RECORDS. Repeats.")
    ] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Refuse faults of date or sex too.")] = False,
    **options: Any,
) -> None:
    """List a pedigree's faults; sort and prune it; inbreeding and A-inverse.

    \b
    mme pedigree pedigree.csv --prune records.csv --out checked
    """
    from mme.errors import counted
    from mme.io.folders import claimed, staged, write_table
    from mme.io.missing import MissingCodes, check_named_columns
    from mme.io.pedigree.parentage import refusal
    from mme.io.pedigree.reading import recorded_animals
    from mme.io.tables import headings_read
    from mme.options import Options, run_options, texts
    from mme.relationship.pedigree.pedigree import Pedigree, read_and_check
    from mme.results import pedigrees
    from mme.runtime.session import working

    checked = Options.checked({name: options[name] for name in run_options("pedigree")})
    out = checked.out or None
    missing = options["missing"]
    names = [f"{name}.{checked.format}" for name in _TABLES]
    with (
        working(checked),
        claimed(out, names, [*files, prune], checked.overwrite) as folder,
        headings_read() as headings,
    ):
        animals, doubts = read_and_check(
            files, missing, options["groups"], options["group_years"], options["pedigree_columns"], audited=True
        )
        whole = Pedigree(animals)
        if doubts and strict:
            raise refusal(doubts)
        pruned = whole.prune(recorded_animals(prune, texts(columns), texts(missing))) if prune else whole
        check_named_columns(MissingCodes.read(missing), headings, has_pedigree=True)
        years = pruned.by_year()
        parts = [pedigrees.describe(pruned, years)]
        if prune:
            parts.append(f"{len(whole) - len(pruned):,} of {len(whole):,} animals were pruned.")
        if doubts:
            heading = f"{counted(len(doubts), 'fault')} of date or sex, which a fit passes over and --strict refuses:"
            parts.append("\n".join([heading, *(fault.message for fault in doubts)]))
        if folder:
            tables = (pruned.table(), pedigrees.inverse_table(pruned), years, pedigrees.fault_table(doubts))
            with staged(folder) as scratch:
                for name, table in zip(_TABLES, tables, strict=True):
                    write_table(table, scratch, name, checked.format)
            parts.append(f"Results are in {out}.")
    print("\n\n".join(parts))
