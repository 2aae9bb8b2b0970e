"""`mme compare`."""

from typing import Any

from mme.cli import flags
from mme.options import COMPARE_OPTIONS, MODEL_OPTIONS


@flags.takes(*MODEL_OPTIONS, *COMPARE_OPTIONS)
def compare(records: flags.Records, formula: flags.Formulas, **options: Any) -> None:
    """Every estimator of the variances, side by side.

    \b
    mme compare records.csv "weight ~ C(line) + (1|sire)"
    """
    from mme import api
    from mme.results.comparison import describe

    table, out = api.compare(formula, records, **options), options["out"]
    print("\n".join([*formula, "", describe(table)]) + (f"\n\nResults are in {out}." if out else ""))
