"""`mme validate`."""

from typing import Any

from mme.cli import flags
from mme.options import MODEL_OPTIONS, VALIDATE_OPTIONS


@flags.takes(*MODEL_OPTIONS, *VALIDATE_OPTIONS, "forward", "cutoff", "folds", "fold_by", "jobs", "scheduler")
def validate(records: flags.Records, formula: flags.Formulas, **options: Any) -> None:
    """Forward or k-fold validation: bias, dispersion and accuracy.

    \b
    mme validate records.csv "milk ~ C(hys) + (1|ped(id))" --pedigree pedigree.csv \\
        --forward year --cutoff 2020
    """
    from mme.jobs import validation
    from mme.results.summary import aligned, number

    table, out = validation.validate(formula, records, **options), options["out"]
    shown = [name for name in table.columns if name not in ("term", "trait", "effect") or table[name].n_unique() > 1]
    rows = [
        [number(cell, 3) if isinstance(cell, float) else f"{cell:,}" if isinstance(cell, int) else cell for cell in row]
        for row in table.select(shown).rows()
    ]
    text = aligned(["Left out", *(name.replace("_", " ") for name in shown[1:])], rows, len(shown) - 8)
    ideal = "\n  Ideally the bias is 0 and the dispersion 1." * bool(table["bias"].count())
    print("\n".join([*formula, "", text + ideal]) + (f"\n\nResults are in {out}." if out else ""))
