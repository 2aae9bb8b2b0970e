"""`mme bench`."""

from typing import Any

from mme.cli import flags
from mme.options import BENCH_OPTIONS, MODEL_OPTIONS


@flags.takes(*MODEL_OPTIONS, *BENCH_OPTIONS)
def bench(records: flags.Records, formula: flags.Formulas, **options: Any) -> None:
    """The dense and the sparse routines on your data: time, memory and difference.

    \b
    mme bench records.csv "milk ~ C(hys) + (1|ped(id))" --pedigree pedigree.csv
    """
    from mme.dense import comparison
    from mme.results.summary import aligned, number

    table, out = comparison.bench(formula, records, **options), options["out"]
    rows = [
        (
            task,
            routine,
            number(seconds, 3),
            "" if size is None else f"{size:,.0f}",
            "" if gap is None else f"{gap:.1e}",
            remark,
        )
        for task, routine, seconds, size, gap, remark in table.rows()
    ]
    lines = [*formula, "", aligned(("Task", "routine", "seconds", "added MB", "largest difference", ""), rows, 2)]
    lines.append("  A difference is from the task's first result, as a share of its largest variance or random effect.")
    print("\n".join(lines) + (f"\n\nResults are in {out}." if out else ""))
