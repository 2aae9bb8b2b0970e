"""The summary that a person reads."""

import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from mme.errors import counted, listing
from mme.mpi import collectives
from mme.results.content import Content

_TITLES = {
    "blup": "BLUP at given variances",
    "reml": "REML",
    "iminque": "Iterative MINQUE",
    "minque": "MINQUE",
    "minque0": "MINQUE(0)",
    "minque1": "MINQUE(1)",
    "anova": "ANOVA (Henderson's method 3)",
    "sde": "Spectral decomposition estimate",
    "baique": "Bayes invariant quadratic unbiased estimate",
    "within": "Within-level estimate with known ratios",
    "ml": "Maximum likelihood",
}
_LEVELS_SHOWN, _ROWS_SHOWN, _BEST_SHOWN = 12, 40, 5


class Text(str):
    """Text that shows as itself at the prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def number(value: Any, digits: int = 6) -> str:
    """Return a number to some significant digits, with an exponent only where it is very large or small."""
    if value is None or math.isnan(value):
        return ""
    if not value or not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def aligned(heading: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> str:
    """Return a table whose first `left` columns are text, without the columns that are empty."""
    body = [[re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", "" if cell is None else str(cell)) for cell in row] for row in rows]
    lines = [list(heading), *(["  " + row[0], *row[1:]] for row in body)]
    widths = {
        i: max(len(line[i]) for line in lines) for i in range(len(heading)) if not i or any(row[i] for row in body)
    }
    return "\n".join(
        "  ".join(
            (line[i].ljust if i < left or not heading[i] else line[i].rjust)(width) for i, width in widths.items()
        ).rstrip()
        for line in lines
    )


def summarise(content: Content) -> Text:
    summary, tables = content.summary, content.tables
    several = len(summary["traits"]) > 1
    sections = [
        "\n".join([*summary["formulas"], *heading(summary)]),
        _variances(summary, tables["variances"]),
        _method_table(summary, tables),
        _ratios(summary, several),
        _curve(tables.get("curve"), several),
        _ratio_basis(summary),
        _fixed(summary, tables["fixed"], several),
        _tests(tables.get("tests"), several),
        _contrasts(tables.get("contrasts"), several),
        *_random(summary, tables["random"]),
        _indices(tables.get("indices"), several),
        f"{counted(len(summary['warnings']), 'note')}: see the warnings, which summary.json keeps."
        * bool(summary["warnings"]),
    ]
    return Text("\n\n".join(filter(None, sections)))


def heading(summary: dict[str, Any]) -> list[str]:
    title = _TITLES[summary["method"]]
    if not summary["converged"]:
        title += ", NOT CONVERGED"
    elif summary["iterations"] > 1:
        title += f", converged in {summary['iterations']} iterations"
    if summary["loglik"] is not None:
        title += f"; log-likelihood {summary['loglik']:.4f}"
    records = counted(summary["records_used"], "record")
    records += f" ({summary['records_dropped']:,} dropped)" * bool(summary["records_dropped"])
    how = f"{summary['solver']} solver" + (f" ({summary['backend']})" if summary["backend"] else "")
    if summary["traces"]:
        how += f", {summary['traces']} traces" + (f" from {summary['probes']} probes" if "probes" in summary else "")
    lines = [title, f"{records}, {counted(summary['equations'], 'equation')}; {how}"]
    if own := summary.get("genotypes"):
        kept = (f"{own[what]:,} of {own[f'{what}_read']:,} {what}" for what in ("animals", "markers"))
        lines.append(
            f"Genotypes of {' at '.join(kept)}" + (f"; APY with a core of {own['core']:,}" if own["core"] else "")
        )
    return lines


def _variances(summary: dict[str, Any], table: pl.DataFrame) -> str:
    shares = [d for d in summary["derived"] if d["name"] == "proportion"]
    share = (
        {d["term"]: d["estimate"] for d in shares}
        if len(table) == len(shares) + 1 and not (table["estimate"] < 0).any()
        else {}
    )
    share |= {"residual": 1 - sum(share.values())} if share else {}
    rows = []
    for name, row in zip(summary["parameters"], table.iter_rows(named=True), strict=True):
        variance = (row["trait1"], row["effect1"]) == (row["trait2"], row["effect2"])
        negative = row["estimate"] < 0 and variance
        flag = "negative" if negative else "boundary" * row["boundary"]
        part = f"{share[name]:.1%}" if name in share else ""
        rows.append((name, number(row["estimate"]), number(row["se"], 4), number(row["mc_se"], 2), part, flag))
    given = summary["method"] == "blup"
    return aligned(("Variances", "given" if given else "estimate", "s.e.", "Monte Carlo s.e.", "share", ""), rows)


def _method_table(summary: dict[str, Any], tables: dict[str, pl.DataFrame]) -> str:
    if "anova" in tables:
        rows = [
            (source, f"{df:,}", *(number(x) if x else "" for x in rest)) for source, df, *rest in tables["anova"].rows()
        ]
        return aligned(("Reductions", "df", "squares", *(f"× {name}" for name in summary["parameters"])), rows)
    if "residual-model" in tables:
        rows = [(f"b{i}", number(b), number(se, 4)) for i, b, se in tables["residual-model"].rows()]
        return aligned(("Logarithm of the residual variance", "estimate", "s.e."), rows)
    if "strata" not in tables:
        return ""
    rows = [
        (f"groups of {size}" if size else "within groups", f"{dimension:,}", f"{df:,}", *map(number, rest))
        for size, dimension, df, *rest in tables["strata"].head(_ROWS_SHOWN).rows()
    ]
    verdict = "equals anova" if summary["equals_anova"] else "differs from anova"
    verdict += ", and is" + " not" * (not summary["uniformly_minimum_variance"]) + " of uniformly minimum variance"
    return aligned(("Strata", "dimension", "df", "squares", "mean square"), rows) + f"\n  The estimate {verdict}."


def _ratios(summary: dict[str, Any], several: bool) -> str:
    rows = [
        (d["name"], d["term"], d["trait"] if several else "", *(number(d[key], 4) for key in ("estimate", "se")))
        for d in summary["derived"]
        if not d["name"].startswith("proportion")
    ]
    return aligned(("Ratios", "", "", "estimate", "s.e."), rows) if rows else ""


def _ratio_basis(summary: dict[str, Any]) -> str:
    sentences = summary.get("ratio_basis", [])  # an older saved fit has none
    return "\n".join(textwrap.fill(sentence, 110) for sentence in sentences)


def _curve(table: pl.DataFrame | None, several: bool) -> str:
    if table is None:
        return ""
    rows = [
        (at, trait if several else "", *(number(x, 4) for x in rest))
        for at, trait, _, *rest in table.head(_ROWS_SHOWN).rows()
    ]
    return aligned((f"Curve of {table['term'][0]}", "", "variance", "s.e.", "phenotypic", "ratio", "s.e."), rows)


def _indices(table: pl.DataFrame | None, several: bool) -> str:
    if table is None:
        return ""
    rows = []
    for name, trait in (
        collectives.gathered(table.select("index", "trait").unique(maintain_order=True))[0].head(_ROWS_SHOWN).rows()
    ):
        own = table.filter(pl.col("index") == name, pl.col("trait").eq_missing(trait))
        values, known = own["estimate"].to_numpy(), own["reliability"].drop_nulls().to_numpy()
        level, best, _ = highest(pl.concat(collectives.gathered(highest(own, 1))), 1).row(0)
        spread, mean = (
            np.sqrt(collectives.mean(np.square(values - collectives.mean(values)))),
            collectives.total(len(known)) and collectives.mean(known),
        )
        rows.append((name, trait if several else "", level, *(number(x, 4) for x in (best, spread, mean or None))))
    return aligned(("Indices", "", "highest", "its value", "s.d.", "mean reliability"), rows)


def _fixed(summary: dict[str, Any], table: pl.DataFrame, several: bool) -> str:
    rows = []
    for (trait, term), own in table.group_by("trait", "term", maintain_order=True):
        if len(own) > _LEVELS_SHOWN:
            low, high = (number(value, 4) for value in (own["estimate"].min(), own["estimate"].max()))
            rows.append((term, trait if several else "", "", "", f"{len(own):,} levels, from {low} to {high}"))
            continue
        for level, estimate, se in own.select("level", "estimate", "se").iter_rows():
            name, zeroed = term if level is None else f"{term}[{level}]", not estimate and not se
            rows.append(
                (name, trait if several else "", number(estimate), "" if zeroed else number(se, 4), "set to 0" * zeroed)
            )
    lines = [aligned(("Fixed effects", "", "estimate", "s.e.", ""), rows[:_ROWS_SHOWN])] if rows else []
    lines += [f"  and {counted(len(rows) - _ROWS_SHOWN, 'more row')}"] * (len(rows) > _ROWS_SHOWN)
    if summary["confounded"] or summary["ginverse"] != "zeroed":
        lines.append(f"  X has {len(table):,} columns and rank {summary['rank_x']:,}; {summary['ginverse']} g-inverse.")
    return "\n".join(lines + [f"  {describe_confounding(entry, several)}" for entry in summary["confounded"]])


def describe_confounding(entry: dict[str, Any], several: bool) -> str:
    term, others = entry["term"] + f" of {entry['trait']}" * several, entry["confounded_with"]
    others = [other for other in others if other != entry["term"]]
    others = [other for other in others if other != "Intercept"] or others
    cause = f"is confounded with {listing(others)}" if others else "has columns that are zero or depend on each other"
    return f"{term} {cause}, and loses {counted(entry['columns'], 'degree')} of freedom."


def _tests(table: pl.DataFrame | None, several: bool) -> str:
    if table is None:
        return ""
    rows = [
        (term, trait if several else "", df, *(number(x, 4) for x in rest)) for term, trait, df, *rest in table.rows()
    ]
    return aligned(("Wald tests", "", "df", "denominator df", "F", "p"), rows)


def _contrasts(table: pl.DataFrame | None, several: bool) -> str:
    if table is None:
        return ""
    rows = [
        (
            name,
            trait if several else "",
            number(estimate),
            *(number(x, 4) for x in rest),
            "" if known else "not estimable",
        )
        for name, trait, known, estimate, *rest in table.head(_ROWS_SHOWN).rows()
    ]
    more = f"\n  and {counted(len(table) - _ROWS_SHOWN, 'more row')}" * (len(table) > _ROWS_SHOWN)
    return aligned(("Contrasts", "", "estimate", "s.e.", "df", "t", "p", "2.5%", "97.5%", ""), rows) + more


def _random(summary: dict[str, Any], table: pl.DataFrame) -> list[str]:
    rows, best, approximate = [], "", " (approximate)" * (summary["reliability"] == "approximate")
    for term, name, own in by_slot(summary, table):
        values, known = own["estimate"].to_numpy(), own["reliability"].drop_nulls().to_numpy()
        spread = np.sqrt(collectives.mean(np.square(values - collectives.mean(values)))), *collectives.extremes(values)
        mean = f"{collectives.mean(known):.3f}" if collectives.total(len(known)) else ""
        rows.append((name, f"{term['levels']:,}", *(number(value, 4) for value in spread), mean))
        if term["genetic"] and not best and spread[2]:
            top = highest(pl.concat(collectives.gathered(highest(own, _BEST_SHOWN))), _BEST_SHOWN).rows()
            cells = [(level, number(estimate, 5), "" if r is None else f"{r:.3f}") for level, estimate, r in top]
            best = aligned((f"Highest in {name}", "estimate", "reliability" + approximate), cells)
    heading = ("Random effects", "levels", "s.d.", "lowest", "highest", "mean reliability" + approximate)
    return [aligned(heading, rows), best] if rows else []


def by_slot(summary: dict[str, Any], table: pl.DataFrame) -> Iterator[tuple[dict[str, Any], str, pl.DataFrame]]:
    """Yield each term's entry, and the name and rows of each of its traits and effects."""
    start = 0
    for term in summary["terms"]:
        slots = term["slots"]
        length = int((table["term"] == term["name"]).sum()) if collectives.divided() else term["levels"] * len(slots)
        block, start = table.slice(start, length), start + length
        for i, slot in enumerate(slots):
            yield (
                term,
                term["name"] + f" {slot}" * (len(slots) > 1),
                block if len(slots) == 1 else block.gather_every(len(slots), i),
            )


def highest(table: pl.DataFrame, count: int) -> pl.DataFrame:
    """Return the level, estimate and reliability of the highest rows; of equals, the first."""
    values = pl.col("estimate")
    top = table.select("level", "estimate", "reliability").filter(values >= values.top_k(count).min())
    return top.sort("estimate", descending=True, maintain_order=True).head(count)
