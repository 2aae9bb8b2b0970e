"""The summary that a person reads."""

import re
import textwrap
from collections.abc import Iterator
from itertools import islice
from typing import Any

import polars as pl

from mme.errors import counted, listing
from mme.inference.association.table import by_trait, inflation, strongest
from mme.results import random_summary, trial_summary
from mme.results.content import Content
from mme.results.heading import heading
from mme.results.text import BEST_SHOWN, LEVELS_SHOWN, ROWS_SHOWN, Text, aligned, number, printable, to_four_digits


def summarise(content: Content) -> Text:
    """Return the summary of a fit. Under MPI every rank must call this, since each has a part of the BLUPs."""
    summary = content.summary
    tables = content.tables
    several_traits = content.has_several_traits
    sections = [
        "\n".join([*summary["formulas"], *heading(summary)]),
        _variances(summary, tables["variances"]),
        *map(_listed, (*trial_summary.loadings(content), *trial_summary.correlations(content))),
        _method_table(summary, tables),
        _ratios(summary, several_traits),
        _curve(tables.get("curve"), several_traits),
        _ratio_basis(summary),
        *map(_listed, trial_summary.heritabilities(content)),
        _intervals(tables.get("intervals"), several_traits),
        _fixed(summary, tables["fixed"], several_traits),
        _tests(tables.get("tests"), several_traits),
        _contrasts(tables.get("contrasts"), several_traits),
        *random_summary.overview(summary, tables["random"]),
        *map(_listed, trial_summary.best_overall(content, BEST_SHOWN)),
        random_summary.indices(tables.get("indices"), several_traits),
        *_marker_tests(summary, tables.get("gwas")),
    ]
    if summary["warnings"]:
        sections.append(f"{counted(len(summary['warnings']), 'note')}: see the warnings, which summary.json keeps.")
    return Text("\n\n".join(section for section in sections if section))


def is_variance(component: dict[str, Any]) -> bool:
    """Tell a variance from a covariance, by its row in the table of components."""
    return component["trait1"] == component["trait2"] and component["effect1"] == component["effect2"]


def is_loading(component: dict[str, Any]) -> bool:
    """Tell a loading, which is shown only rotated, by its row in the table of components."""
    return not is_variance(component) and bool(re.fullmatch(r"loading\d+", component["effect2"]))


def is_share(derived: dict[str, Any]) -> bool:
    """Tell a term's share of the phenotypic variance from the other derived quantities."""
    return derived["name"].startswith("proportion")


def remark_on(name: str, component: dict[str, Any], summary: dict[str, Any]) -> str:
    """Return what stands after a row of the table of components, if anything."""
    if component["estimate"] < 0 and is_variance(component):
        return "negative"
    if component["boundary"]:
        return "boundary"
    return f"set by {summary['family']['name']}" if name == "residual" and summary.get("family") else ""


def effect_name(term: str, level: str | None) -> str:
    """Return the name of a fixed effect, as a contrast has it."""
    return term if level is None else f"{term}[{level}]"


def _variances(summary: dict[str, Any], table: pl.DataFrame) -> str:
    shares = _shares(summary, table)
    rows = []
    for name, component in zip(summary["parameters"], table.iter_rows(named=True), strict=True):
        if "structures" in summary and is_loading(component):
            continue
        share = f"{shares[name]:.1%}" if name in shares else ""
        errors = number(component["se"], 4), number(component["mc_se"], 2)
        rows.append((name, number(component["estimate"]), *errors, share, remark_on(name, component, summary)))
    value_heading = "given" if summary["method"] == "blup" else "estimate"
    return aligned(("Variances", value_heading, "s.e.", "Monte Carlo s.e.", "share", ""), rows)


def _listed(listed: trial_summary.Listing) -> str:
    rows = [[number(cell, 4) if isinstance(cell, float) else cell for cell in row] for row in listed.rows]
    return aligned([printable(text) for text in (listed.title, *listed.headings)], rows)


def _shares(summary: dict[str, Any], table: pl.DataFrame) -> dict[str, float]:
    """Return each component's share of their sum, if they are one variance for each term and none is negative."""
    proportions = [derived for derived in summary["derived"] if derived["name"] == "proportion"]
    if not proportions or len(table) != len(proportions) + 1 or (table["estimate"] < 0).any():
        return {}
    shares = {proportion["term"]: proportion["estimate"] for proportion in proportions}
    shares["residual"] = 1 - sum(shares.values())
    return shares


def _method_table(summary: dict[str, Any], tables: dict[str, pl.DataFrame]) -> str:
    """Return the table that only some estimators have."""
    if "anova" in tables:
        return _reductions(summary, tables["anova"])
    if "residual-model" in tables:
        rows = [(f"b{i}", number(estimate), number(se, 4)) for i, estimate, se in tables["residual-model"].rows()]
        return aligned(("Logarithm of the residual variance", "estimate", "s.e."), rows)
    if "strata" in tables:
        return _strata(summary, tables["strata"])
    return ""


def _reductions(summary: dict[str, Any], table: pl.DataFrame) -> str:
    rows = []
    for source, df, *values in table.rows():
        cells = [number(value) if value else "" for value in values]
        rows.append((source, f"{df:,}", *cells))
    coefficients = [f"× {name}" for name in summary["parameters"]]
    return aligned(("Reductions", "df", "squares", *coefficients), rows)


def _strata(summary: dict[str, Any], table: pl.DataFrame) -> str:
    rows = []
    for group_size, dimension, df, *squares in table.head(ROWS_SHOWN).rows():
        name = f"groups of {group_size}" if group_size else "within groups"
        rows.append((name, f"{dimension:,}", f"{df:,}", *map(number, squares)))
    agreement = "equals" if summary["equals_anova"] else "differs from"
    is_or_not = "is" if summary["uniformly_minimum_variance"] else "is not"
    verdict = f"The estimate {agreement} anova, and {is_or_not} of uniformly minimum variance."
    return aligned(("Strata", "dimension", "df", "squares", "mean square"), rows) + f"\n  {verdict}"


def _ratios(summary: dict[str, Any], several_traits: bool) -> str:
    rows = []
    for ratio in summary["derived"]:
        if not is_share(ratio):
            trait = ratio["trait"] if several_traits else ""
            rows.append((ratio["name"], ratio["term"], trait, number(ratio["estimate"], 4), number(ratio["se"], 4)))
    return aligned(("Ratios", "", "", "estimate", "s.e."), rows) if rows else ""


def _ratio_basis(summary: dict[str, Any]) -> str:
    sentences = summary.get("ratio_basis", [])  # an older saved fit has none
    return "\n".join(textwrap.fill(sentence, 110) for sentence in sentences)


def interval_rows(table: pl.DataFrame, several_traits: bool) -> list[tuple[str, float, float | None, float | None]]:
    """Return the name, the estimate and the limits of each likelihood interval."""
    rows = []
    for kind, name, trait, estimate, lower, upper, term in table.rows():
        labels = (name, term if kind == "ratio" else None, trait if several_traits and kind != "variance" else None)
        rows.append((", ".join(label for label in labels if label), estimate, lower, upper))
    return rows


def _intervals(table: pl.DataFrame | None, several_traits: bool) -> str:
    if table is None or table.is_empty():
        return ""
    rows = [(name, *to_four_digits(values)) for name, *values in interval_rows(table, several_traits)]
    return aligned(("Likelihood intervals", "estimate", "2.5%", "97.5%"), rows)


def _marker_tests(summary: dict[str, Any], table: pl.DataFrame | None) -> Iterator[str]:
    """Yield the strongest markers of each trait."""
    if table is None:
        return
    labels = ("marker", "chromosome", "position", "allele")
    for name, tests in islice(by_trait(table), LEVELS_SHOWN):
        best = strongest(tests, BEST_SHOWN).select(*labels, "estimate", "se", "p")
        rows = [(*marker, *to_four_digits((estimate, se)), number(p, 2)) for *marker, estimate, se, p in best.rows()]
        headings = (f"Strongest markers for {printable(name)}", *labels[1:], "estimate", "s.e.", "p")
        tested = counted(tests["p"].count(), f"{summary['gwas']['method']} test")
        yield f"{aligned(headings, rows)}\n  {tested}; inflation factor {number(inflation(tests), 3) or 'unknown'}."


def _curve(table: pl.DataFrame | None, several_traits: bool) -> str:
    if table is None:
        return ""
    rows = [
        (point, trait if several_traits else "", *to_four_digits(values))
        for point, trait, _, *values in table.head(ROWS_SHOWN).rows()
    ]
    return aligned((f"Curve of {table['term'][0]}", "", "variance", "s.e.", "phenotypic", "ratio", "s.e."), rows)


def _fixed(summary: dict[str, Any], table: pl.DataFrame, several_traits: bool) -> str:
    rows = []
    for (trait, term), effects in table.group_by("trait", "term", maintain_order=True):
        rows += _fixed_term(term, trait if several_traits else "", effects)
    lines = []
    if rows:
        lines.append(aligned(("Fixed effects", "", "estimate", "s.e.", "df", "p", ""), rows[:ROWS_SHOWN]))
    if len(rows) > ROWS_SHOWN:
        lines.append(f"  and {counted(len(rows) - ROWS_SHOWN, 'more row')}")
    if summary["confounded"] or summary["ginverse"] != "zeroed":
        lines.append(f"  X has {len(table):,} columns and rank {summary['rank_x']:,}; {summary['ginverse']} g-inverse.")
    lines += [f"  {describe_confounding(entry, several_traits)}" for entry in summary["confounded"]]
    return "\n".join(lines)


def _fixed_term(term: str, trait: str, effects: pl.DataFrame) -> list[tuple[str, ...]]:
    """Return a row for each level of a term, or one for them all if they are many."""
    if len(effects) > LEVELS_SHOWN:
        low = number(effects["estimate"].min(), 4)
        high = number(effects["estimate"].max(), 4)
        return [(term, trait, "", "", "", "", f"{len(effects):,} levels, from {low} to {high}")]
    rows: list[tuple[str, ...]] = []
    for level, estimate, se, df, p in with_tests(effects).select("level", "estimate", "se", "df", "p").iter_rows():
        is_zeroed = not estimate and not se
        errors = ("", "", "", "set to 0") if is_zeroed else (*to_four_digits((se, df, p)), "")
        rows.append((effect_name(term, level), trait, number(estimate), *errors))
    return rows


def with_tests(fixed: pl.DataFrame) -> pl.DataFrame:
    """Return fixed effects as they are shown: with any adjusted standard error as `se`, and with `df` and `p`."""
    if "adjusted_se" in fixed.columns:
        return fixed.with_columns(se="adjusted_se")
    return fixed.with_columns(df=None, p=None)


def describe_confounding(entry: dict[str, Any], several_traits: bool) -> str:
    """Return a sentence on an entry of the summary's `confounded`. It names the intercept only for want of others."""
    term = f"{entry['term']} of {entry['trait']}" if several_traits else entry["term"]
    others = [other for other in entry["confounded_with"] if other != entry["term"]]
    others = [other for other in others if other != "Intercept"] or others
    cause = f"is confounded with {listing(others)}" if others else "has columns that are zero or depend on each other"
    return f"{term} {cause}, and loses {counted(entry['columns'], 'degree')} of freedom."


def _tests(table: pl.DataFrame | None, several_traits: bool) -> str:
    if table is None:
        return ""
    rows = [
        (term, trait if several_traits else "", df, *to_four_digits(values))
        for term, trait, df, *values in table.rows()
    ]
    return aligned(("Wald tests", "", "df", "denominator df", "F", "p"), rows)


def _contrasts(table: pl.DataFrame | None, several_traits: bool) -> str:
    if table is None:
        return ""
    rows = []
    for name, trait, is_estimable, estimate, *values in table.head(ROWS_SHOWN).rows():
        remark = "" if is_estimable else "not estimable"
        rows.append((name, trait if several_traits else "", number(estimate), *to_four_digits(values), remark))
    text = aligned(("Contrasts", "", "estimate", "s.e.", "df", "t", "p", "2.5%", "97.5%", ""), rows)
    if len(table) > ROWS_SHOWN:
        text += f"\n  and {counted(len(table) - ROWS_SHOWN, 'more row')}"
    return text
