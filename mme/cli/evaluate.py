"""`mme fit` and `mme blup`."""

import gc
from typing import TYPE_CHECKING, Any

import typer

from mme.cli import flags, mpi
from mme.cli.process import prepare_for
from mme.errors import InputError
from mme.runtime.journal import tell

if TYPE_CHECKING:
    from mme.results.collection import Fits
    from mme.results.fit import Fit


@flags.takes("fit")
def fit(records: flags.Records, formula: flags.Formulas, **options: Any) -> None:
    """Estimate the variances, then BLUE and BLUP.

    \b
    mme fit records.csv "milk ~ C(lact) + (1|herd) + (1|id) + (1|ped(id))" \\
        --pedigree pedigree.csv --out run1
    """
    _evaluate("fit", formula, records, options)


@flags.takes("blup", "blup_many")
def blup(records: flags.Records, formula: flags.Formulas, **options: Any) -> None:
    """BLUE and BLUP at given variances.

    \b
    mme blup records.csv "milk ~ C(hys) + (1|ped(id))" --pedigree pedigree.csv \\
        --var "ped(id)=30" --var residual=70 --out run2
    """
    if not (options["responses"] or options["scenarios"]):
        _evaluate("blup", formula, records, options)
        return
    resume = options.pop("resume")
    if resume:
        raise InputError("--responses and --scenarios keep no checkpoint. Run them again without --resume.")
    _evaluate("blup_many", formula, records, options)


def _evaluate(function: str, formula: list[str], records: str, options: dict[str, Any]) -> None:
    prepare_for(records)
    gc.disable()  # the libraries make a great many objects, none of them garbage
    from mme import api
    from mme.mpi import collectives

    gc.freeze()
    gc.enable()

    if collectives.divided():
        mpi.check_divisible(options)
    finish(getattr(api, function)(formula, records, **options), options)


def finish(result: "Fit | Fits", options: dict[str, Any]) -> None:
    """Print the summary of a run, and exit with status 3 if it did not converge."""
    print(result.summary())
    if options["out"]:
        print(f"\nResults are in {options['out']}.")
    elif not options["quiet"]:
        tell("Add --out DIR to save every solution.")
    if not result.converged:
        raise typer.Exit(3)
