"""The report's page, and a fit's display in a notebook."""

from collections.abc import Iterator
from html import escape
from itertools import islice
from typing import Any

import polars as pl

from mme.errors import counted, listing
from mme.inference.association.table import by_trait, on_approximation, strongest
from mme.inference.reparameterised import original
from mme.io.authorship import REPORT_MARK
from mme.model.sources.formulas import FormulaSource
from mme.results import trial_summary
from mme.results.content import Content
from mme.results.heading import heading
from mme.results.random_summary import highest, on_reliabilities, reliability_label
from mme.results.report.facts import MOST_SHOWN, Facts, relating_function
from mme.results.report.markup import MOST_ROWS, STYLE, aside, escaped, grid, html_table, section, side_by_side, tag
from mme.results.report.matrices import LARGEST, CovarianceMatrix, brief
from mme.results.summary import effect_name, interval_rows, is_loading, remark_on, with_tests
from mme.results.text import LEVELS_SHOWN, number, three_decimals

_BEST = 10  # animals
_MOST_MATRICES = 24
_RATIO_HEADINGS = ("ratio", "estimate", "s.e.", "2.5%", "97.5%")
_ON_POOR_GROUPS = (
    "Do not select on a value of reliability 0: it may come of a genetic group that the records tell little about. "
    "Merge small groups, or make them random."
)
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
# By table, the headings of its columns.
_TEST_HEADINGS = {
    "tests": {"term": "Wald test", "trait": "trait", "df": "df", "denominator_df": "denominator df"}
    | {"statistic": "F", "p": "p"},
    "contrasts": {"contrast": "contrast", "trait": "trait", "estimate": "estimate", "se": "s.e.", "df": "df", "p": "p"}
    | {"lower": "2.5%", "upper": "97.5%", "estimable": ""},
}
_RELATIONSHIPS = {
    "ped": "related by the pedigree",
    "geno": "related by their markers",
    "single_step": "related by the pedigree and the markers",
    "dom": "related by dominance in the pedigree",
    "geno_dom": "related by dominance at their markers",
    "geno_epi": "related by pairs of their markers",
    "cov": "with a given covariance",
    "ar1": "correlated by their distance",
}


class Report(str):
    """A page of HTML, which shows as one in a notebook."""

    def _repr_html_(self) -> str:
        return f'<iframe sandbox srcdoc="{escape(self)}" style="width:100%;height:800px;border:0"></iframe>'

    def __repr__(self) -> str:
        return f"<Report of {len(self) // 1000:,} kB>"


def page(content: Content) -> Report:
    """Return the report: one page, with its plots in it, that loads nothing else."""
    facts = Facts(content)
    summary = content.summary
    figures = _figures(facts)
    is_genetic = any(term["genetic"] for term in summary["terms"])
    histograms = _in_pairs(figures, "values", "reliabilities")
    of_animals = "Highest animals" if content.family else "Best animals"  # the event is often a disease
    sections = [
        section("Model and data", _model_and_data(facts)),
        section("Variance components", _variance_components(facts, figures)),
        section("Covariance structures", _structures(content, figures)),
        section("Along the curve", grid(_of_kinds(figures, "curve variances", "curve ratios"))),
        section("Metafounders", _metafounders(content)),
        section("The field", _field(figures)),
        section("Selection", _selection(content)),
        section("Convergence", tag("p", _convergence(summary)) + grid(_of_kinds(figures, "convergence", "likelihood"))),
        section("Genetic trend", grid(_of_kinds(figures, "trend"))),
        section("Breeding values and reliabilities" if is_genetic else "Random effects", histograms),
        section(of_animals if is_genetic else "Highest levels", _best(facts, is_genetic)),
        section("Marker tests", _marker_tests(content, figures)),
        section("Fixed effects", _fixed_effects(content)),
        section("Tests and contrasts", _tests_and_contrasts(content)),
        section("Residuals", _residuals(facts, figures)),
        section("Warnings", _warnings(summary) or "<p>None.</p>"),
    ]
    body = "\n".join(filter(None, sections))
    title = f"Evaluation of {listing(summary['traits'])}"
    top = tag("h1", title) + _top(summary)
    if summary["warnings"]:
        top += aside(f"{counted(len(summary['warnings']), 'warning')}, at the end of this page.")
    footer = aside(f"Made by mme {summary['mme_version']}")
    return Report(
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{REPORT_MARK}'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{tag('title', title)}<style>{STYLE}</style></head>\n"
        f"<body>{top}\n{body}\n{footer}</body></html>\n"
    )


def display(content: Content) -> str:
    """Return the summary as tables, in the notebook's own style."""
    summary = content.summary
    facts = Facts(content)
    parts = [_top(summary), _matrices(facts), *_component_tables(facts), *map(_listed, trial_summary.loadings(content))]
    parts += [*_fixed_tables(content), _warnings(summary)]
    return f"<div>{''.join(parts)}</div>"


def _top(summary: dict[str, Any]) -> str:
    parts = [tag("code", formula) for formula in summary["formulas"]]
    parts += [tag("p", line) for line in heading(summary)]
    if not summary["converged"]:
        parts.append(tag("p", "This run did not converge. Do not rely on its numbers.", "alert"))
    return "".join(parts)


def _model_and_data(facts: Facts) -> str:
    sentences = list(_model_in_words(facts))
    if max(len(facts.effects), len(facts.residuals)) > MOST_SHOWN:
        sentences.append(f"Plots are of the first {MOST_SHOWN} traits and effects.")
    paragraphs = "".join(tag("p", sentence) for sentence in sentences)
    rows = [(residuals.trait, f"{residuals.count:,}", *residuals.moments) for residuals in facts.residuals]
    table = html_table(("trait", "records", "mean", "s.d.", "lowest", "highest"), rows)
    return grid([f"<div>{paragraphs}</div>", table], "halves")


def _model_in_words(facts: Facts) -> Iterator[str]:
    content, summary = facts.content, facts.summary
    columns_of_x = content.tables["fixed"].head(len(content.tables["fixed"]) - content.thresholds)
    level_counts = columns_of_x.group_by("trait", "term", maintain_order=True).len()
    traits_by_terms: dict[str, list[str]] = {}
    for trait in summary["traits"][:MOST_ROWS]:
        of_trait = level_counts.filter(trait=trait).rows()
        terms = [_fixed_term_in_words(term, count) for _, term, count in of_trait]
        in_words = f"the fixed effects {listing(terms, 30)}" if terms else "no fixed effects"
        traits_by_terms.setdefault(in_words, []).append(trait)
    for in_words, traits in traits_by_terms.items():
        yield f"{listing(traits, 30)} {'has' if len(traits) == 1 else 'have'} {in_words}."
    for term in summary["terms"]:
        is_field_beside_nugget = term["name"].partition("[")[0] == "residual"
        if not is_field_beside_nugget:
            yield _random_term_in_words(term, facts.group_count(term))
    source = original(content.source)
    if isinstance(source, FormulaSource) and source.residual:
        sections = f" within each {source.residual_by}" if source.residual_by else ""
        yield f"Residuals are correlated as {source.residual}{sections}{', beside a nugget' if source.nugget else ''}."
    if summary["records_dropped"]:
        yield f"{counted(summary['records_dropped'], 'record')} could not be used; the warnings say why."
    if summary["reliability"] in ("exact", "approximate"):
        yield f"Reliabilities are {summary['reliability']}."
        yield from on_reliabilities(summary)
    else:
        yield "Reliabilities were not computed."


def _fixed_term_in_words(term: str, columns: int) -> str:
    is_curve = brief(term) != term
    return f"{term} ({columns:,} levels)" if columns > 1 and not is_curve else term


def _random_term_in_words(term: dict[str, Any], groups: int) -> str:
    if term["genetic"]:
        what = f"an additive genetic effect of {counted(term['levels'] - groups, 'animal')}"
        if groups:
            what += f" from {counted(groups, 'group')}"
    else:
        what = f"a random effect of {counted(term['levels'], 'level')}"
    function = relating_function(term)
    if function:
        relationship = _RELATIONSHIPS[function]
    else:
        relationship = "related animals" if term["genetic"] else "taken as independent"
    slots = f". Each has a value for {listing(map(brief, term['slots']), 12)}" if len(term["slots"]) > 1 else ""
    return f"{term['name']} is {what}, {relationship}{slots}."


def _variance_components(facts: Facts, figures: dict[str, str]) -> str:
    components, ratios = _component_tables(facts)
    rows = ([components, *_of_kinds(figures, "variances")], [ratios, *_of_kinds(figures, "ratios")])
    ratio_basis = "".join(aside(sentence) for sentence in facts.summary.get("ratio_basis", []))
    notes = ratio_basis + _on_intervals(facts) + _elements_of_matrices(facts)
    return _matrices(facts) + "".join(map(side_by_side, rows)) + notes + _likelihood_intervals(facts.content)


def _on_intervals(facts: Facts) -> str:
    if facts.summary["method"] == "blup":
        return ""
    text = "Intervals are Wald's, on the log scale for variances and the logit scale for ratios."
    if any(one.se and one.lower is None for one in (*facts.variances, *facts.ratios, *facts.correlations)):
        text += " An estimate that is within a standard error of its range's end has none."
    return aside(text)


def _matrices(facts: Facts) -> str:
    if not facts.matrices:
        return ""
    key = "Variances are on the diagonal, covariances below it and correlations above it"
    has_errors = any(cell.se for matrix in facts.matrices for cell in matrix.cells.values())
    key += ", with standard errors in parentheses." if has_errors else "."
    return side_by_side(map(_matrix, facts.matrices[:_MOST_MATRICES])) + aside(key)


def _matrix(matrix: CovarianceMatrix) -> str:
    rows = ["<tr><th></th>" + "".join(tag("th", label) for label in matrix.labels) + "</tr>"]
    for row, label in enumerate(matrix.labels):
        cells = "".join(_matrix_cell(matrix, row, column) for column in range(len(matrix.labels)))
        rows.append(f"<tr>{tag('th', label)}{cells}</tr>")
    caption = tag("caption", f"{matrix.term}, on the boundary" if matrix.is_singular else matrix.term)
    return f"<div class=scroll><table class=matrix>{caption}{''.join(rows)}</table></div>"


def _matrix_cell(matrix: CovarianceMatrix, row: int, column: int) -> str:
    if (row, column) not in matrix.cells:
        return "<td></td>"
    estimate, se = matrix.cells[row, column]
    if row < column:
        kind, value, error = "correlation", f"{estimate:.3f}", f"{se or 0:.3f}"
    else:
        kind, value, error = "variance" if row == column else "covariance", number(estimate, 4), number(se, 3)
    return f"<td class={kind}>{value}{f' <small>({error})</small>' if se else ''}</td>"


def _elements_of_matrices(facts: Facts) -> str:
    """Return a list of them with their intervals, folded away."""
    if not facts.in_matrices or (facts.summary["method"] == "blup" and len(facts.matrices) <= _MOST_MATRICES):
        return ""
    tables = [_component_table(facts, in_matrices=True), html_table(_RATIO_HEADINGS, facts.correlations)]
    return (
        f"<details><summary>Each element of the matrices, with its interval</summary>{side_by_side(tables)}</details>"
    )


def _metafounders(content: Content) -> str:
    gamma = content.tables.get("gamma")
    if gamma is None:
        return ""
    rows = [(name, *(f"{value:.3f}" for value in values[:LARGEST])) for name, *values in gamma.head(LARGEST).rows()]
    meaning = "Γ relates the base populations. Half of a diagonal element is that population's inbreeding, against "
    meaning += "one with all allele frequencies at 0.5."
    if len(gamma) > LARGEST:
        meaning += f" These are the first {LARGEST} of {len(gamma):,}; all are in gamma.csv."
    return html_table(("Γ", *gamma.columns[1 : LARGEST + 1]), rows) + aside(meaning)


def _likelihood_intervals(content: Content) -> str:
    if "intervals" not in content.tables:
        return ""
    rows = interval_rows(content.tables["intervals"], content.has_several_traits)
    return html_table(("", "estimate", "2.5%", "97.5%"), rows, "Likelihood intervals")


def _component_tables(facts: Facts) -> list[str]:
    """Return the table of the variance components that are in no matrix, and that of the ratios."""
    return [_component_table(facts, in_matrices=False), html_table(_RATIO_HEADINGS, facts.ratios)]


def _component_table(facts: Facts, in_matrices: bool) -> str:
    components = facts.content.tables["variances"].rows(named=True)
    rows = [
        (*interval, component["mc_se"], remark_on(interval.name, component, facts.summary))
        for interval, component in zip(facts.variances, components, strict=True)
        if (interval.name in facts.in_matrices) == in_matrices
        and not ("structures" in facts.summary and is_loading(component))
    ]
    value_heading = "given" if facts.summary["method"] == "blup" else "estimate"
    return html_table(("component", value_heading, "s.e.", "2.5%", "97.5%", "Monte Carlo s.e.", ""), rows)


def _listed(listed: trial_summary.Listing) -> str:
    return html_table(("", *listed.headings), listed.rows, listed.title)


def _structures(content: Content, figures: dict[str, str]) -> str:
    tables = [_listed(listed) for listed in trial_summary.loadings(content)]
    heat_maps = _of_kinds(figures, "correlations")
    if not tables and not heat_maps:
        return ""
    on_loadings = "Loadings are rotated to principal axes."
    if any(entry["kind"] == "fa" for entry in content.summary["structures"]):
        on_loadings += " What the factors leave of a variance is specific to its row."
    return grid([*tables, *heat_maps], "halves") + (aside(on_loadings) if tables else "")


def _field(figures: dict[str, str]) -> str:
    maps, variograms = _of_kinds(figures, "field"), _of_kinds(figures, "variogram")
    on_maps = "The records less all effects but the spatial ones: red is high, and blue low. Grey plots are empty."
    on_variograms = (
        "Points are half the mean squared difference of those deviations at each distance, and lines what the model "
        "expects. Points that keep rising show a trend, and a sawtooth shows effects of rows or columns."
    )
    parts = [(maps, on_maps), (variograms, on_variograms)]
    return "".join(grid(plots) + aside(text) for plots, text in parts if plots)


def _selection(content: Content) -> str:
    listings = (*trial_summary.heritabilities(content), *trial_summary.best_overall(content, _BEST))
    return grid(map(_listed, listings), "halves") if listings else ""


def _convergence(summary: dict[str, Any]) -> str:
    iterations = counted(summary["iterations"], "iteration")
    if "history" in summary and summary["converged"]:
        sentences = [f"The variances converged in {iterations}."]
    elif "history" in summary:
        sentences = [f"The run stopped after {iterations}."]
    elif summary["method"] == "blup":
        sentences = ["The variances were given."]
    else:
        sentences = ["The estimate takes no iteration."]
    if summary.get("family") and summary["family"]["rounds"]:
        sentences.append(f"The equations were reweighted and solved {counted(summary['family']['rounds'], 'time')}.")
    if summary["solver"] == "pcg":
        sentences.append(f"Conjugate gradients took {summary['solver_iterations'] or 0:,} steps in all.")
    misfit = summary["checks"]["right_hand_side"]
    sentences.append(f"The solutions regenerate the right-hand side to a relative {misfit:.0e}.")
    return " ".join(sentences)


def _in_pairs(figures: dict[str, str], first: str, second: str) -> str:
    """Return two kinds of plot: side by side for one trait or effect, and else each kind in rows of its own."""
    if len(_of_kinds(figures, first)) == 1:
        return grid(_of_kinds(figures, first, second))
    return grid(_of_kinds(figures, first)) + grid(_of_kinds(figures, second))


def _best(facts: Facts, is_genetic: bool) -> str:
    if not facts.effects:
        return ""
    headings = ("animal" if is_genetic else "level", "estimate", reliability_label(facts.summary))
    tables = []
    any_unreliable = False
    for effect in [*facts.indices, *facts.effects[:MOST_SHOWN]]:
        best = highest(effect.rows, _BEST)
        any_unreliable |= (best["reliability"] == 0).any()
        rows = [(level, value, three_decimals(reliability), *rest) for level, value, reliability, *rest in best.rows()]
        tables.append(html_table((*headings, *best.columns[3:]), rows, brief(effect.name)))
    html = side_by_side(tables) + aside(f"By the highest estimate. {_on_level_means(facts.content.family)}".strip())
    has_fixed_groups = facts.content.tables["fixed"]["term"].cast(pl.String).str.starts_with("groups(").any()
    return tag("p", _ON_POOR_GROUPS, "alert") + html if any_unreliable and has_fixed_groups else html


def _on_level_means(family: dict[str, Any] | None) -> str:
    if family is None:
        return ""
    if family["name"] == "poisson":
        return "The count is the mean of all the records, had they that effect in place of their own."
    event = f"a class above {family['categories'][0]}" if family["thresholds"] else "the event"
    return f"The probability is that of {event} in all the records, had they that effect in place of their own."


def _marker_tests(content: Content, figures: dict[str, str]) -> str:
    if "gwas" not in content.tables:
        return ""
    entry = content.summary["gwas"]
    html = tag("p", "The tests are exact." if entry["method"] == "exact" else on_approximation(entry))
    columns = ("marker", "chromosome", "position", "allele", "frequency", "estimate", "se", "p")
    for name, tests in islice(by_trait(content.tables["gwas"]), MOST_SHOWN):
        plots = "".join(figures.get(f"{kind}: {name}", "") for kind in ("manhattan", "marker quantiles"))
        rows = strongest(tests, _BEST).select(columns).rows()
        html += f"<div class=genome>{plots}</div>"
        html += html_table((*columns[:-2], "s.e.", "p"), rows, f"Strongest markers for {name}")
    return html + aside(
        "The dashed line is 0.05 divided by the number of markers. λ is the inflation factor: the median χ² over what "
        "chance alone would give."
    )


def _fixed_effects(content: Content) -> str:
    tables = side_by_side(_fixed_tables(content))
    if content.tables["fixed"].select((pl.len().over("term", "trait") > LEVELS_SHOWN).any()).item():
        return tables + aside(f"Factors of over {LEVELS_SHOWN} levels are in fixed.csv.")
    return tables


def _fixed_tables(content: Content) -> Iterator[str]:
    """Yield a table of each trait's small fixed terms."""
    small_terms = content.tables["fixed"].filter(pl.len().over("term", "trait") <= LEVELS_SHOWN)
    for (trait,), effects in with_tests(small_terms.head(10 * MOST_ROWS)).group_by("trait", maintain_order=True):
        rows = [
            (effect_name(term, level), estimate, se or None, df, p, "" if estimate or se else "set to 0")
            for term, level, estimate, se, df, p in effects.select("term", "level", "estimate", "se", "df", "p").rows()
        ]
        caption = str(trait) if content.has_several_traits else ""
        yield html_table(("fixed effect", "estimate", "s.e.", "df", "p", ""), rows, caption)


def _tests_and_contrasts(content: Content) -> str:
    tables = []
    for name, headings in _TEST_HEADINGS.items():
        if name in content.tables:
            table = content.tables[name]
            if not content.has_several_traits:
                table = table.with_columns(trait=None)
            if "estimable" in table.columns:
                table = table.with_columns(estimable=pl.when(~pl.col("estimable")).then(pl.lit("not estimable")))
            tables.append(html_table(list(headings.values()), table.select(*headings).rows()))
    return side_by_side(tables)


def _residuals(facts: Facts, figures: dict[str, str]) -> str:
    explanation = (
        "Records less their fixed and random effects, scaled by weight and class and to a standard deviation of 1; "
        "at most 2,000 are drawn. Where levels have few records, shrinkage makes them rise with the fitted value."
    )
    if facts.content.family:
        explanation += (
            f" For {facts.content.family['trait']} they are quantile residuals: each record's place in its fitted "
            "distribution, drawn at random within its step, as a normal deviate."
        )
    headings = ("row", "value", "fitted", "scaled residual")
    outliers = [
        html_table(headings, residuals.outliers, f"Largest residuals of {residuals.trait}")
        for residuals in facts.residuals[:MOST_SHOWN]
    ]
    return _in_pairs(figures, "residuals", "quantiles") + aside(explanation) + side_by_side(outliers)


def _warnings(summary: dict[str, Any]) -> str:
    items = "".join(tag("li", warning) for warning in summary["warnings"])
    return f"<ul>{items}</ul>" if items else ""


def _figures(facts: Facts) -> dict[str, str]:
    """Return each plot as HTML, by its name."""
    from mme.results.report.plots import figures  # Matplotlib is slow to load

    return {
        name: f'<figure role=img aria-label="{escaped(name)}">{plot.svg()}</figure>'
        for name, plot in figures(facts).items()
    }


def _of_kinds(figures: dict[str, str], *kinds: str) -> list[str]:
    return [figure for name, figure in figures.items() if name.partition(":")[0] in kinds]
