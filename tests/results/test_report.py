import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from tests.helpers import ANIMAL, ROOT, column
from tests.model.structures import trial

LEVELS = ["<script>document.title='run'</script>", "<script>", "<img src=x onerror=alert(1)>", "$\\frac{a$", "</svg>"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def fit():
    return mme.fit(ANIMAL, ROOT / "data/records.csv", pedigree=ROOT / "data/pedigree.csv")


@pytest.fixture(scope="module")
def marked_up():
    rng, names = np.random.default_rng(0), np.tile(LEVELS, 20)
    records = {"<b>": names, "<i>": names[rng.permutation(100)], "<script>": rng.normal(size=100)}
    records["<script>"][0] = np.nan
    return mme.blup("`<script>` ~ `<i>` + (1|`<b>`)", records, [1.0, 2.0])


def test_the_report_is_complete_and_stands_alone(fit):
    page = Page(fit.report())
    headings = "Model and data|Variance components|Convergence|Genetic trend|Best animals|Residuals|Warnings"
    assert {*headings.split("|"), "Breeding values and reliabilities", "year of birth"} <= set(page.texts)
    best = fit.ranef("ped(id)").sort("estimate").row(-1, named=True)
    assert {best["level"], f"{best['estimate']:.2f}", f"{best['reliability']:.3f}"} <= set(page.texts)
    interval = fit.confint().filter(name="ped(id)").select("lower", "upper").row(0)
    assert {f"{end:.2f}" for end in interval} <= set(page.texts)
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert page.tags.count("svg") == len(fit.plots())


def test_the_plots_show_the_fit(fit):
    plots, years = fit.plots(), pl.read_csv(ROOT / "data/pedigree.csv")["year"]
    means = fit.ranef("ped(id)").group_by(year=years).agg(pl.mean("estimate")).sort("year")
    assert_allclose(plots["trend: ped(id)"].axes[0].lines[0].get_xydata(), means.to_numpy(), atol=1e-12)
    scaled = fit.resid() / fit.resid().std()
    assert_allclose(plots["quantiles: y1"].axes[0].lines[-1].get_ydata()[[0, -1]], [scaled.min(), scaled.max()])
    assert_allclose(plots["variances"].axes[0].lines[0].get_xdata(), column(fit.varcorr()))


def test_covariances_are_matrices_and_every_line_has_a_label():
    formula = "y1 + y2 ~ C(lact) + (1|hys)"
    fit = mme.fit(formula, ROOT / "data/records.csv", contrast="C(lact)[2] - C(lact)[1]", wald=True)
    html = fit.report()
    tables = re.findall("<table class=matrix>.*?</table>", html)
    assert [Page(table).texts[0] for table in tables] == ["hys", "residual"]
    first, covariance, second = (fit.variances[f"residual:{pair}"] for pair in ("y1,y1", "y1,y2", "y2,y2"))
    shown = [float(value) for value in re.findall(r"<td class=\w+>([-\d.]+)", tables[1])]
    assert_allclose(shown, [first, covariance / np.sqrt(first * second), covariance, second], rtol=2e-3)
    assert {"C(lact)[2] - C(lact)[1]", "Wald test"} <= set(Page(html).texts)

    axes = fit.plots()["convergence: y2"].axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["hys", "residual"]
    assert axes.lines[1].get_ydata()[-1] == pytest.approx(second, rel=1e-4)


def test_a_spatial_residual_of_two_traits_is_a_matrix():
    plots = pl.read_csv(ROOT / "data/trials.csv").filter(site="Bank").with_columns(height=pl.col("yield").reverse())
    variances = {"residual": [[4, 1], [1, 1]], "ar1(row)": 0.7, "ar1(col)": 0.4}
    html = mme.blup("yield + height ~ 1", plots, variances, residual="ar1(row):ar1(col)").report()
    assert re.findall(r"<td class=\w+>([-\d.]+)", html) == ["4.000", "0.500", "1.000", "1.000"]
    assert {"ar1(row)", "0.7000"} <= set(Page(html).texts)


def matrices(html):
    """Return the numbers of each matrix, by its caption."""
    tables = re.findall("<table class=matrix>.*?</table>", html)
    return {Page(table).texts[0]: list(map(float, re.findall(r"<td class=\w+>([-\d.]+)", table))) for table in tables}


@pytest.mark.parametrize("nugget", [{}, {"nugget": 0.1}])
def test_the_correlations_of_a_field_are_no_covariances(nugget):
    plots = pl.read_csv(ROOT / "data/trials.csv").filter(site="Bank")
    variances = {"residual": 2, "ar1(row)": 0.7, "ar1(col)": 0.4} | nugget
    html = mme.blup("yield ~ 1", plots, variances, residual="ar1(row):ar1(col)", nugget=bool(nugget)).report()
    assert not matrices(html)
    assert "<tr><td>ar1(row)</td><td>0.7000</td></tr>" in html
    assert "residual is a random effect" not in html


@pytest.mark.filterwarnings("ignore::mme.MMEWarning")
@pytest.mark.parametrize("term", ["us(site|gen)", "fa(site|gen,2)", "rr(site|gen,2)", "cs(site|gen)"])
def test_environments_have_a_matrix(term):
    fit = mme.fit(f"yield ~ site + {term}", ROOT / "data/trials.csv", starts=1)
    html = fit.report()
    ((caption, shown),) = matrices(html).items()
    covariances, correlations = (fit.covariance_matrix(correlation=flag)[:, 1:].to_numpy() for flag in (False, True))
    assert_allclose(np.reshape(shown, (6, 6)), np.tril(covariances) + np.triu(correlations, 1), atol=6e-4)
    assert ("specific to its row" in html) == term.startswith("fa")
    if term.startswith("us"):
        assert caption == "us(site|gen), on the boundary"
        assert "Bank,Chalk" not in html.partition("<details>")[0]
        assert fit.plots()["variances"].axes[0].get_yticklabels()[0].get_text() == "us(site|gen):Bank"


def test_a_variance_within_its_error_of_zero_has_no_interval():
    pairs = {"g": np.repeat(np.arange(4), 2), "y": [1, 3, 2, 4, 3, 5, 3.5, 5.5]}
    fit = mme.fit("y ~ (1|g)", pairs)
    estimate, se = fit.varcorr().select("estimate", "se").row(0)
    assert 0 < estimate < se
    assert f"<td>{se:.3f}</td><td></td><td></td>" in fit.report()
    assert "within a standard error" in fit.report()


def test_a_curve_is_drawn_and_its_total_ranked():
    fit = mme.blup(
        "milk ~ dim + (legendre(dim, 1, 5, 305)|ped(id))",
        ROOT / "data/testday.csv",
        {"ped(id)": [[6, 1], [1, 2]], "residual": 9},
        pedigree=ROOT / "data/pedigree.csv",
        curve="dim=5,155,305",
        total="dim=5:305",
    )
    variances = 6 + np.array([-2, 0, 2]) * np.sqrt(1.5) + np.array([3, 0, 3])
    drawn = fit.plots()["curve ratios: milk"].axes[0].lines[0]
    assert_allclose(drawn.get_xydata().T, [[5, 155, 305], variances / (variances + 9)])
    assert {"total dim=5:305 of milk", "legendre(dim)[1]"} <= set(Page(fit.report()).texts)


@pytest.mark.parametrize("groups", ["random", "metafounders"])
def test_groups_are_no_animals(groups):
    pigs = mme.simulate(400, kind="pig", markers=300, genotyped=100)
    options = {"random_groups": True} if groups == "random" else {"metafounders": "estimate"}
    fit = mme.blup("gain ~ 1 + (1|single_step(id))", pigs.records, [900, 1500], **pigs.options, **options)
    years = pigs.pedigree.select(level=pl.col("id").cast(pl.String), year="year")
    means = fit.ranef().join(years, "level").group_by("year").agg(pl.mean("estimate")).sort("year")
    assert_allclose(fit.plots()["trend: single_step(id)"].axes[0].lines[0].get_xydata(), means.to_numpy(), atol=1e-9)
    assert "effect of 400 animals" in fit.report()


@pytest.mark.filterwarnings("ignore::mme.MMEWarning")
@pytest.mark.parametrize("random_groups", [False, True])
def test_animals_that_lead_by_a_poorly_known_group_get_a_warning(random_groups):
    pedigree = {"id": list(range(1, 31)), "sire": ["G1"] * 29 + ["G2"], "dam": ["G1"] * 30}
    records = {"id": pedigree["id"], "y": [*np.random.default_rng(0).normal(size=29), 3]}
    fit = mme.blup("y ~ (1|ped(id))", records, [1, 2], pedigree=pedigree, groups="G", random_groups=random_groups)
    assert ("Do not select on a value of reliability 0" in fit.report()) != random_groups


def test_the_command_and_the_flag(run, tmp_path):
    arguments = (ROOT / "data/records.csv", "y1 + y2 ~ C(lact) + (1|hys)", "--out", tmp_path)
    assert run("fit", *arguments, "--max-iterations", 1, "--report").status == 3
    first = (tmp_path / "report.html").read_text()
    assert "did not converge" in first
    assert run("report", tmp_path).status == 0
    assert (tmp_path / "report.html").read_text() == first
    assert run("fit", *arguments).status == 0
    assert not (tmp_path / "report.html").exists()  # it would be of the earlier run
    assert "no saved fit" in run("report", tmp_path / "absent").err


@pytest.mark.parametrize("sample", ["1-formulas", "1-matrices"])
def test_every_kind_of_saved_fit_has_one(sample):
    assert "Residuals" in Page(mme.load(ROOT / "tests/data/saved" / sample).report()).texts


def test_a_notebook_shows_names_as_text(marked_up):
    page = Page(marked_up._repr_html_())
    assert "table" in page.tags
    assert not {"script", "img", "b", "i"} & set(page.tags)
    assert Page(marked_up.report()._repr_html_()).tags == ["iframe"]


def test_a_level_named_script_stays_text_in_chromium(marked_up, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    # Without the policy, so that the escaping alone is on trial.
    (tmp_path / "r.html").write_text(re.sub("<meta http-equiv[^>]*>", "", marked_up.report()))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom" + " --no-sandbox" * (os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "r.html").as_uri()]
    page = Page(subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout)
    assert {*LEVELS, "Evaluation of <script>"} <= set(page.texts)
    assert not {"script", "img", "b", "i"} & set(page.tags)


@pytest.mark.filterwarnings("ignore::mme.MMEWarning")
def test_terms_are_described_by_their_functions_and_not_by_their_names():
    records = trial.records().with_columns(geno="line")
    formula = "y ~ site + (1|geno) + (1|site:ped(line))"
    text = " ".join(Page(mme.blup(formula, records, [1, 1, 1], pedigree=trial.pedigree()).report()).texts)
    assert "geno is a random effect of 19 levels, taken as independent." in text
    assert "site:ped(line) is a random effect of 100 levels, related by the pedigree." in text


@pytest.mark.filterwarnings("ignore::mme.MMEWarning")
def test_the_trend_of_a_structured_genomic_term_finds_its_animals_in_the_pedigree():
    ids = np.arange(trial.LINES, 3, -1)  # not all of the pedigree, and in another order
    pedigree = trial.pedigree().with_columns(year=2000 + pl.col("id"))
    options = {"pedigree": pedigree, "genotypes": (ids, trial.dosages()[ids - 1]), "qc": False}
    fit = mme.blup("y ~ site + (1|ped(line)) + diag(site|geno(line))", trial.records(), np.ones(7), **options)
    values = fit.ranef("diag(site|geno(line))").filter(effect="site[A]").sort(pl.col("level").cast(int))
    (plot,) = (plot for name, plot in fit.plots().items() if name.startswith("trend: diag") and "[A]" in name)
    years, means = plot.axes[0].lines[0].get_data()
    assert_allclose(years, 2000 + np.sort(ids))
    assert_allclose(means, values["estimate"])
