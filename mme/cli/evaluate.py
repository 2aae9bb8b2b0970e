"""`mme fit` and `mme blup`."""

import gc
import os
from typing import Any

import typer

from mme.cli import flags, mpi
from mme.options import BLUP_OPTIONS, FIT_OPTIONS, MANY_OPTIONS, MODEL_OPTIONS
from mme.runtime.journal import tell

_LARGE_BYTES = 10**7


@flags.takes(*MODEL_OPTIONS, *FIT_OPTIONS)
def fit(records: flags.Records, formula: flags.Formulas, **options: Any) -> None:
    """Estimate the variances, then BLUE and BLUP.

    \b
    mme fit records.csv "milk ~ C(lact) + (1|herd) + (1|id) + (1|ped(id))" \\
        --pedigree pedigree.csv --out run1
    """
    _evaluate("fit", formula, records, options)


@flags.takes(*MODEL_OPTIONS, *BLUP_OPTIONS, *MANY_OPTIONS)
def blup(records: flags.Records, formula: flags.Formulas, **options: Any) -> None:
    """BLUE and BLUP at given variances.

    \b
    mme blup records.csv "milk ~ C(hys) + (1|ped(id))" --pedigree pedigree.csv \\
        --var "ped(id)=30" --var residual=70 --out run2
    """
    _evaluate("blup_many" if options["responses"] or options["scenarios"] else "blup", formula, records, options)


def prepare_for(path: str | os.PathLike[str]) -> None:
    """Give Polars huge pages if a file is large. It reads the setting once, when it loads."""
    if os.path.isfile(path) and os.path.getsize(path) > _LARGE_BYTES:
        os.environ.setdefault("POLARS_THP", "1")


def _evaluate(command: str, formula: list[str], records: str, options: dict[str, Any]) -> None:
    prepare_for(records)
    gc.disable()  # the libraries make a great many objects, none of them garbage
    from mme import api
    from mme.mpi import collectives

    gc.freeze()
    gc.enable()

    if collectives.divided():
        mpi.check_divisible(options)
    finish(getattr(api, command)(formula, records, **options), options)


def finish(result: Any, options: dict[str, Any]) -> None:
    print(result.summary())
    if options["out"]:
        print(f"\nResults are in {options['out']}.")
    elif not options["quiet"]:
        tell("Add --out DIR to save every solution.")
    if not result.converged:
        raise typer.Exit(3)
