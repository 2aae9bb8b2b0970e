"""`mme report`."""

from pathlib import Path
from typing import Annotated

import typer

from mme.cli.evaluate import prepare_for


def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a fit or blup.")]) -> None:
    """Write DIR/report.html: one page with the results and their plots.

    \b
    mme report run1
    """
    prepare_for(folder / "model-records.parquet")
    from mme.options import Options
    from mme.results.files import REPORT
    from mme.results.fit import load
    from mme.running import working

    with working(Options()):
        load(folder).report(folder)
    print(f"The report is in {folder / REPORT}.")
