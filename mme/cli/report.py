"""`mme report`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mme.cli import flags
from mme.cli.process import prepare_for


@flags.takes("report")
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a fit or blup.")], **options: Any
) -> None:
    """Write DIR/report.html: one page with the results and their plots.

    \b
    mme report run1
    """
    prepare_for(folder / "model-records.parquet")
    from mme.options import Options
    from mme.results.files import REPORT
    from mme.results.fit import load
    from mme.runtime.session import working

    checked = Options.checked(options)
    with working(checked):
        load(folder).report(folder / REPORT, overwrite=checked.overwrite)
    print(f"The report is in {folder / REPORT}.")
