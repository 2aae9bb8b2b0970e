"""The report's page, and a fit's display in a notebook. Every name from the data goes through `_text`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

import polars as pl

from mme.errors import counted, listing
from mme.io.authorship import REPORT_MARK
from mme.results.content import Content
from mme.results.report.facts import MOST_SHOWN, Facts
from mme.results.summary import heading, highest, number

_BEST, _MOST_ROWS, _LONGEST = 10, 120, 2_000
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1c2530;background:#fff}
body{max-width:1180px;margin:0 auto;padding:16px 20px 48px}
h1{font-size:26px;margin:8px 0}h2{font-size:19px;margin:32px 0 8px;padding-bottom:4px;border-bottom:2px solid #1f5f8b}
p,li,h1{overflow-wrap:anywhere}p{margin:6px 0}.aside{color:#55616e;font-size:13.5px}
code{display:block;background:#f1f5f8;padding:6px 10px;margin:4px 0;border-radius:4px;overflow-wrap:anywhere}
.alert{background:#fdeceb;border-left:4px solid #b3261e;padding:8px 12px}
.grid{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(340px,100%),1fr));gap:12px 24px;align-items:start}
.halves{grid-template-columns:repeat(auto-fill,minmax(min(480px,100%),1fr))}
figure{margin:0}svg{width:100%;max-width:480px;height:auto}.scroll{overflow-x:auto;margin:8px 0}
table{border-collapse:collapse;font-size:14px;font-variant-numeric:tabular-nums}caption{text-align:left;font-weight:600}
th,td{padding:3px 9px;text-align:right;border-bottom:1px solid #dde3e9;white-space:nowrap}
th{color:#55616e;font-weight:500}th:first-child,td:first-child{text-align:left;padding-left:0;white-space:normal}
@media(max-width:480px){body{padding:8px 10px 32px}table{font-size:12px}th,td{padding:3px 4px}}
"""
_KINDS = {"ped": "related by the pedigree", "geno": "related by their markers", "cov": "with a given covariance"}
_KINDS["single_step"] = "related by the pedigree and the markers"


class Report(str):
    """A page of HTML, which shows as one in a notebook."""

    def _repr_html_(self) -> str:
        return f'<iframe sandbox srcdoc="{escape(self)}" style="width:100%;height:800px;border:0"></iframe>'

    def __repr__(self) -> str:
        return f"<Report of {len(self) // 1000:,} kB>"


def _text(value: Any) -> str:
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", "" if value is None else str(value))
    return escape(text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…")


def _tag(name: str, value: Any, kind: str = "") -> str:
    return f"<{name}{f' class={kind}' * bool(kind)}>{_text(value)}</{name}>"


def _table(head: Sequence[str], rows: Iterable[Sequence[Any]], caption: str = "") -> str:
    """Return a table without its empty columns."""
    cells = [[number(cell, 4) if isinstance(cell, float) else cell for cell in row] for row in rows]
    shown = [i for i in range(len(head)) if any(row[i] not in (None, "") for row in cells)]
    lines = [
        "".join(_tag("th", head[i]) for i in shown),
        *("".join(_tag("td", row[i]) for i in shown) for row in cells[:_MOST_ROWS]),
    ]
    more = _tag("p", f"and {len(cells) - _MOST_ROWS:,} more rows", "aside") * (len(cells) > _MOST_ROWS)
    body = _tag("caption", caption) * bool(caption) + "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<div class=scroll><table>{body}</table>{more}</div>" * bool(cells)


def _grid(items: Iterable[str], kind: str = "") -> str:
    return f'<div class="grid {kind}">{"".join(items)}</div>'


def _components(facts: Facts) -> list[str]:
    value, ends = "given" if facts.summary["method"] == "blup" else "estimate", ("2.5%", "97.5%")
    rows = [(*row[:-1], "boundary" * row[-1]) for row in facts.variances]
    return [
        _table(("component", value, "s.e.", *ends, "Monte Carlo s.e.", ""), rows),
        _table(("ratio", "estimate", "s.e.", *ends), facts.ratios),
    ]


def _fixed(facts: Facts) -> str:
    table, several = facts.content.tables["fixed"], len(facts.summary["traits"]) > 1
    rows = [
        (term if level is None else f"{term}[{level}]", trait * several, estimate, se or None)
        for term, level, trait, estimate, se in table.filter(pl.len().over("term", "trait") <= 12)
        .head(10 * _MOST_ROWS)
        .rows()
    ]
    return _table(("fixed effect", "trait", "estimate", "s.e."), rows)


def _warnings(summary: dict[str, Any]) -> str:
    return f"<ul>{''.join(_tag('li', own) for own in summary['warnings'])}</ul>" * bool(summary["warnings"])


def _top(summary: dict[str, Any]) -> list[str]:
    alert = _tag("p", "This run did not converge. Do not rely on its numbers.", "alert") * (not summary["converged"])
    return [
        *(_tag("code", formula) for formula in summary["formulas"]),
        *(_tag("p", line) for line in heading(summary)),
        alert,
    ]


def display(content: Content) -> str:
    """Return the summary as tables, in the notebook's own style."""
    facts = Facts(content)
    return "".join(
        ["<div>", *_top(facts.summary), *_components(facts), _fixed(facts), _warnings(facts.summary), "</div>"]
    )


def _in_words(facts: Facts) -> Iterator[str]:
    summary, terms = facts.summary, facts.content.tables["fixed"].group_by("trait", "term", maintain_order=True).len()
    for trait in summary["traits"][:_MOST_ROWS]:
        own = [term + f" ({count:,} levels)" * (count > 1) for _, term, count in terms.filter(trait=trait).rows()]
        yield f"{trait} has the fixed effects {listing(own, 30)}." if own else f"{trait} has no fixed effects."
    for term in summary["terms"]:
        kind = _KINDS.get(
            term["name"].partition("(")[0], "related animals" if term["genetic"] else "taken as independent"
        )
        what = "an additive genetic effect" if term["genetic"] else "a random effect"
        slots = f", each with {listing(term['slots'], 12)}" * (len(term["slots"]) > 1)
        levels = counted(term["levels"], "animal" if term["genetic"] else "level")
        yield f"{term['name']} is {what} of {levels}, {kind}{slots}."
    if dropped := summary["records_dropped"]:
        yield f"{counted(dropped, 'record')} could not be used; the warnings say why."
    how = {"exact": "Reliabilities are exact.", "approximate": "Reliabilities are approximate."}
    yield how.get(summary["reliability"], "Reliabilities were not computed.")


def _convergence(summary: dict[str, Any]) -> str:
    steps = f"{counted(summary['iterations'], 'iteration')}"
    text = "The variances were given. " if summary["method"] == "blup" else "The estimate takes no iteration. "
    if "history" in summary:
        text = f"The variances converged in {steps}. " if summary["converged"] else f"The run stopped after {steps}. "
    text += f"Conjugate gradients took {summary['solver_iterations'] or 0:,} steps in all. " * (
        summary["solver"] == "pcg"
    )
    return (
        text + f"The solutions regenerate the right-hand side to a relative {summary['checks']['right_hand_side']:.0e}."
    )


def page(content: Content) -> Report:
    from mme.results.report.plots import figures

    facts, summary = Facts(content), content.summary
    plots, genetic = figures(facts), any(term["genetic"] for term in summary["terms"])

    def shown(*kinds: str) -> list[str]:
        return [
            f'<figure role=img aria-label="{_text(name)}">{plot._repr_svg_()}</figure>'  # type: ignore[attr-defined]
            for name, plot in plots.items()
            if name.partition(":")[0] in kinds
        ]

    marked = "reliability" + " (approximate)" * (summary["reliability"] == "approximate")
    data = [(own.trait, f"{own.count:,}", *own.moments) for own in facts.residuals]
    best = [
        _table(("animal" if genetic else "level", "estimate", marked), highest(own.rows, _BEST).rows(), own.name)
        for own in facts.effects[:MOST_SHOWN]
    ]
    outliers = [
        _table(
            ("row", "value", "fitted", "scaled residual"),
            own.outliers,
            f"Largest residuals of {own.trait}",
        )
        for own in facts.residuals[:MOST_SHOWN]
    ]
    cut = f"Plots are of the first {MOST_SHOWN} traits and effects." * (max(len(facts.effects), len(data)) > MOST_SHOWN)
    intervals = "Intervals are Wald's, on the log scale for variances and the logit scale for ratios." * (
        summary["method"] != "blup"
    )
    residuals = (
        "Records less their fixed and random effects, scaled by weight and class and to a standard deviation of 1; "
        "at most "
        "2,000 are drawn. Where levels have few records, shrinkage makes them rise with the fitted value."
    )
    sections = {
        "Model and data": [
            _grid(
                [
                    "<div>" + "".join(_tag("p", line) for line in (*_in_words(facts), cut) if line) + "</div>",
                    _table(("trait", "records", "mean", "s.d.", "lowest", "highest"), data),
                ],
                "halves",
            )
        ],
        "Variance components": [
            _grid([*_components(facts), *shown("variances", "ratios")], "halves"),
            *(_tag("p", sentence, "aside") for sentence in summary.get("ratio_basis", [])),
            _tag("p", intervals, "aside"),
        ],
        "Convergence": [_tag("p", _convergence(summary)), _grid(shown("convergence", "likelihood"))],
        "Genetic trend": (trends := shown("trend"))
        and [_grid(trends), _tag("p", "The mean of all animals, with a band of one standard deviation.", "aside")],
        "Breeding values and reliabilities" if genetic else "Random effects": best
        and [_grid(shown("values", "reliabilities"))],
        "Best animals" if genetic else "Highest levels": best
        and [_grid(best), _tag("p", "By the highest estimate.", "aside")],
        "Fixed effects": (fixed := _fixed(facts))
        and [fixed, _tag("p", "Factors of over 12 levels are in fixed.csv.", "aside")],
        "Residuals": [_grid(shown("residuals", "quantiles")), _tag("p", residuals, "aside"), _grid(outliers)],
        "Warnings": [_warnings(summary) or "<p>None.</p>"],
    }
    title = f"Evaluation of {listing(summary['traits'])}"
    count = _tag("p", f"{counted(len(summary['warnings']), 'warning')}, at the end of this page.", "aside") * bool(
        summary["warnings"]
    )
    body = "\n".join(
        f"<section>{_tag('h2', name)}{''.join(parts)}</section>" for name, parts in sections.items() if parts
    )
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
    return Report(
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{REPORT_MARK}'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        f'content="{policy}">{_tag("title", title)}<style>{_STYLE}</style></head>\n'
        f"<body>{_tag('h1', title)}{''.join(_top(summary))}{count}\n{body}\n"
        f"{_tag('p', 'Made by mme ' + summary['mme_version'], 'aside')}</body></html>\n"
    )
