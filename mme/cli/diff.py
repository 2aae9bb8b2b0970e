"""`mme diff`."""

from typing import Annotated, Any

import typer

from mme.cli import flags


@flags.takes(named=("out", "overwrite", "format", "threads", "quiet"))
def diff(
    earlier: Annotated[str, typer.Argument(metavar="DIR1", help="The --out of the earlier run.")],
    later: Annotated[str, typer.Argument(metavar="DIR2", help="The --out of the later run.")],
    limit: Annotated[
        float,
        typer.Option(
            metavar="SD", help="List animals that moved this many standard deviations. Default 3.", show_default=False
        ),
    ] = 3.0,
    reliable: Annotated[
        float,
        typer.Option(metavar="R", help="The least reliability of a reliable animal. Default 0.7.", show_default=False),
    ] = 0.7,
    **options: Any,
) -> None:
    """Compare a run with an earlier one: agreement, trend, and who moved.

    \b
    mme diff week1 week2 --out changes
    """
    from mme.publishing import comparison

    print(comparison.diff(earlier, later, limit=limit, reliable=reliable, **options).summary(), end="\n\n")
    print(f"Results are in {options['out']}." if options["out"] else "Add --out DIR to save the tables.")
