"""`mme compare`."""

from typing import Any

from mme.cli import flags


@flags.takes("compare")
def compare(records: flags.Records, formula: flags.Formulas, **options: Any) -> None:
    """Every estimator of the variances, side by side.

    \b
    mme compare records.csv "weight ~ C(line) + (1|sire)"
    """
    from mme import api
    from mme.results.comparison import describe

    table = api.compare(formula, records, **options)
    print(*formula, sep="\n", end="\n\n")
    print(describe(table))
    if options["out"]:
        print(f"\nResults are in {options['out']}.")
