"""Metafounders, altered QP and the J-factor, against dense matrices that are built here from their definitions."""

import json
import re

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from tests.helpers import column, copies, dummies, notes, relationship, tabular, theta, with_groups
from tests.relationship.genomic.dense import (
    G0,
    GAMMA,
    R0,
    blended,
    dosages,
    evaluated,
    genomic,
    single_step,
    through_core,
)

NAMES = ["G1", "G2", "G3"]
FORMS = {
    "direct": {"solver": "direct"},
    "pcg": {"solver": "pcg", "reliability": "none"},
    "apy": {"core": 40, "reliability": "none"},
    "markers": {"genomic": "markers", "reliability": "none"},
}


class Herd:
    """A herd whose unknown parents are in three groups, with its dense matrices."""

    def __init__(self, genes):
        self.records, self.plain = genes.records, genes.pedigree
        self.ids, self.calls = dosages(genes)
        self.rows = self.ids - 1
        drawn = np.random.default_rng(0).integers(3, size=(300, 2))
        parents = genes.pedigree.select("sire", "dam").to_numpy()
        self.parents = np.where(parents > 0, parents + 2, drawn)  # among the groups and then the animals
        labels = np.array([*NAMES, *map(str, range(1, 301))])
        self.pedigree = genes.pedigree.with_columns(sire=labels[self.parents[:, 0]], dam=labels[self.parents[:, 1]])
        self.options = {"pedigree": self.pedigree, "groups": "G", "genotypes": (self.ids, self.calls), "qc": False}
        self.z = dummies(self.records["id"], np.arange(1, 301))
        self.at_half = (self.calls - 1) @ (self.calls - 1).T / (self.calls.shape[1] / 2)

    def in_order(self, fit, term, name="estimate"):
        """Return a column of the results as (levels, traits), with any groups in the order of NAMES."""
        table = fit.ranef(term)
        levels = table["level"].unique(maintain_order=True).to_list()
        order = [levels.index(group) for group in NAMES if group in levels] + list(range(len(levels)))[-300:]
        return column(table, name).reshape(len(levels), -1)[order]


@pytest.fixture(scope="module")
def herd(genes):
    return Herd(genes)


def by_apy(g, fit):
    """G with the other animals related only through the core that the fit chose."""
    core = next(term.structure for term in fit._model.design.terms if term.genetic).blended.core
    return through_core(g, core)


def dense_model(herd, k, traits, covariates=None):
    """Return the BLUP of u + covariates·g as (levels, traits), and its error covariance."""
    records, eye = herd.records, np.eye(traits)
    covariates = np.zeros((len(k), 0)) if covariates is None else covariates
    y = records.select(f"y{t + 1}" for t in range(traits)).to_numpy().ravel()
    seen = ~np.isnan(y)
    levels = np.pad(herd.z, ((0, 0), (len(k) - 300, 0)))
    x = np.column_stack([np.ones(len(records)), records["age"] - 26, levels @ covariates])
    x, z, herds = (np.kron(matrix, eye)[seen] for matrix in (x, levels, dummies(records["hys"])))
    g = np.kron(k, G0[:traits, :traits])
    r = np.kron(np.eye(len(records)), R0[:traits, :traits])[np.ix_(seen, seen)]
    inverse = np.linalg.inv(z @ g @ z.T + 40 * herds @ herds.T + r)
    of_fixed = np.linalg.pinv(x.T @ inverse @ x, 1e-11)
    beta = of_fixed @ x.T @ inverse @ y[seen]
    regression = g @ z.T @ inverse
    shares = np.kron(np.pad(covariates, ((0, 0), (2, 0))), eye)
    values = shares @ beta + regression @ (y[seen] - x @ beta)
    left = shares - regression @ x
    return values.reshape(-1, traits), g - regression @ z @ g + left @ of_fixed @ left.T


def assert_reliabilities(herd, fit, term, k, errors):
    """They are of deviations from the recorded animals' mean."""
    recorded = np.pad(herd.z.any(axis=0), (len(k) - 300, 0))
    deviations = np.eye(len(k)) - recorded / recorded.sum()
    pev = np.diag(deviations @ errors @ deviations.T)
    assert_allclose(herd.in_order(fit, term, "pev")[:, 0], pev, 1e-5)
    expected = (1 - pev / np.diag(deviations @ k @ deviations.T) / G0[0, 0]).clip(0)
    assert_allclose(herd.in_order(fit, term, "reliability")[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize(("solver", "traits"), [("direct", 1), ("pcg", 2)])
def test_metafounders_without_genotypes(herd, solver, traits):
    options = {"pedigree": herd.pedigree, "groups": "G", "metafounders": (NAMES, GAMMA)} | FORMS[solver]
    fit = evaluated(herd.records, "ped(id)", traits, **options)
    a = tabular(herd.parents, GAMMA)
    values, errors = dense_model(herd, a, traits)
    assert_allclose(herd.in_order(fit, "ped(id)"), values, atol=1e-3)
    if solver == "direct":
        assert_reliabilities(herd, fit, "ped(id)", a, errors)


def test_the_structure_of_metafounders_with_selfing_and_ungrouped_parents():
    rng = np.random.default_rng(1)
    count = 19  # more than go down the pedigree at once
    root = rng.uniform(-0.3, 0.5, (count, 30))
    gamma = root @ root.T / 2
    parents = np.array([rng.integers(-1, count + i, 2) for i in range(150)])
    parents[100:110, 1] = parents[100:110, 0]
    labels = np.array([*(f"G{g}" for g in range(count)), *map(str, range(1, 151)), "0"])
    pedigree = pl.DataFrame({"id": labels[count:-1], "sire": labels[parents[:, 0]], "dam": labels[parents[:, 1]]})
    records = {"id": labels[-21:-1], "y": rng.normal(size=20)}
    model = mme.Model("y ~ (1|ped(id))", records, pedigree=pedigree, groups="G", metafounders=(labels[:count], gamma))
    fit = model.blup({"ped(id)": 1, "residual": 1})
    assert "in no group" in notes(fit)
    (term,) = fit._model.design.terms
    order = [labels.tolist().index(level) for level in term.levels]
    a = tabular(parents, gamma)[np.ix_(order, order)]
    structure, eye = term.structure, np.eye(len(a))
    assert_allclose(structure.times(eye), a, atol=1e-12)
    assert_allclose(structure.diagonal, np.diag(a), atol=1e-12)
    assert_allclose(structure.root_times(eye) @ structure.root_times(eye).T, a, atol=1e-12)
    assert_allclose(structure.inverse.toarray() @ a, eye, atol=1e-9)
    assert_allclose(structure.inverse_times(a), eye, atol=1e-9)
    assert_allclose(structure.inverse_diagonal, np.diag(np.linalg.inv(a)), 1e-9)
    assert structure.logdet == pytest.approx(np.linalg.slogdet(a)[1])


def test_one_metafounder_only_rescales_the_genetic_variance(herd):
    formula, gamma = "y1 ~ age + (1|hys) + (1|ped(id))", 0.8
    plain = mme.fit(formula, herd.records, pedigree=herd.plain)
    related = mme.fit(formula, herd.records, pedigree=herd.plain, metafounders=(["unknown"], [[gamma]]))
    ratio = related.info["groups"]["variance_ratio"]
    assert ratio == pytest.approx(1 - gamma / 2)
    assert related.variances["ped(id)"] * ratio == pytest.approx(plain.variances["ped(id)"], 1e-3)
    assert related.info["loglik"] == pytest.approx(plain.info["loglik"], abs=1e-5)
    assert_allclose(column(related.ranef("ped(id)"))[1:], column(plain.ranef("ped(id)")), atol=5e-3)
    assert "genetic variances are 0.600 times those here" in related.summary()


def test_deregression_takes_the_variance_off_the_scale_of_metafounders(herd, tmp_path):
    model = ("y1 ~ age + (1|hys) + (1|ped(id))", herd.records)
    options = {"pedigree": herd.plain, "base": herd.plain["id"].to_list()}
    plain = mme.blup(*model, {"hys": 40, "ped(id)": 30, "residual": 70}, **options)
    options["metafounders"] = (["unknown"], [[0.8]])
    related = mme.blup(*model, {"hys": 40, "ped(id)": 50, "residual": 70}, **options)
    expected, deregressed = (mme.deregress(fit, pedigree=herd.plain) for fit in (plain, related))
    assert_allclose(column(deregressed, "weight"), column(expected, "weight"), 1e-5)
    assert_allclose(column(deregressed, "proof"), column(expected, "proof"), atol=1e-4)
    related.save(tmp_path)
    from_files = mme.deregress(tmp_path / "random.csv", herd.plain, tmp_path / "variances.csv")
    assert_allclose(column(from_files, "weight"), column(expected, "weight"), 1e-5)


def test_mrodes_multibreed_example_is_one_of_metafounders(reference):
    """Breed variances are σ²(1 - γ/2), and that of segregation is σ²(γ₁ + γ₂ - 2γ₁₂)/8."""
    folder = reference / "mrode"
    case = next(case for case in json.loads((folder / "answers.json").read_text()) if case["name"] == "14.1-multibreed")
    pedigree = pl.read_csv(folder / "14.1-multibreed/pedigree.csv", infer_schema=False)
    breed = pl.when(pl.col("id").is_in(["1", "2"])).then(pl.lit("B1")).otherwise(pl.lit("B2"))
    pedigree = with_groups(pedigree, breed)
    fit = mme.blup(
        "y ~ 0 + f1 + f2 + C(herd) + (1|ped(id))",
        folder / "14.1-multibreed/records.csv",
        {"ped(id)": 4, "residual": 4},
        pedigree=pedigree,
        groups="B",
        metafounders=(["B1", "B2"], [[1.5, 0.75], [0.75, 1.0]]),
    )
    published = sum(np.array(case["published"][part]["values"]) for part in ("u1", "u2", "u3"))
    assert_allclose(column(fit.ranef("ped(id)"))[2:], published, atol=0.002)


@pytest.mark.parametrize(("form", "traits"), [("direct", 1), *((form, 2) for form in FORMS)])
def test_metafounders_in_single_step(herd, form, traits):
    term = "single_step(id)"
    fit = evaluated(herd.records, term, traits, metafounders=(NAMES, GAMMA), **herd.options, **FORMS[form])
    a, rows = tabular(herd.parents, GAMMA), herd.rows + 3
    g = 0.95 * herd.at_half + 0.05 * a[np.ix_(rows, rows)]
    h = single_step(a, rows, by_apy(g, fit) if form == "apy" else g)
    values, errors = dense_model(herd, h, traits)
    assert_allclose(herd.in_order(fit, term), values, atol=2e-3)
    if traits == 1:
        assert_reliabilities(herd, fit, term, h, errors)


@pytest.mark.parametrize(("form", "traits"), [("direct", 1), *((form, 2) for form in FORMS)])
@pytest.mark.parametrize("model", ["altered", "altered and J", "qp and J", "J alone"])
def test_altered_groups_and_the_j_factor(herd, model, form, traits):
    term = "single_step(id)"
    options = herd.options | FORMS[form] | {"j_factor": "J" in model}
    if model == "J alone":
        options |= {"pedigree": herd.plain, "groups": None}
    if "altered" in model:
        options["group_model"] = "altered"
    fit = evaluated(herd.records, term, traits, **options)

    a, rows = relationship(herd.plain), herd.rows
    a22 = a[np.ix_(rows, rows)]
    regression = a[:, rows] @ np.linalg.inv(a22)
    q = tabular(herd.parents, np.eye(3))[3:, :3]
    j = -regression.sum(axis=1)[:, None]
    altered = q - regression @ q[rows]
    covariates = {"altered": [altered], "altered and J": [altered, j], "qp and J": [q, j], "J alone": [j]}[model]
    g = blended(genomic(herd.calls), a22)
    h = single_step(a, rows, by_apy(g, fit) if form == "apy" else g)
    values, errors = dense_model(herd, h, traits, np.hstack(covariates))
    estimates = herd.in_order(fit, term)
    assert_allclose(estimates - estimates.mean(axis=0), values - values.mean(axis=0), atol=3e-3)
    assert ("j_factor(id)" in fit.fixef()["term"]) == ("J" in model)
    assert ("full QP" in notes(fit)) == (model == "qp and J")
    if traits == 1:
        assert_reliabilities(herd, fit, term, h, errors)


def test_altered_qp_has_the_published_precision_and_its_proofs_add_up(herd):
    """E'A⁻¹E - E₂'A₂₂⁻¹E₂, plus G⁻¹ among the genotyped animals alone, for E = [I, -Q]."""
    variances = {"single_step(id)": 30, "residual": 70}
    fit = mme.blup("y1 ~ (1|single_step(id))", herd.records, variances, group_model="altered", **herd.options)
    a, rows = relationship(herd.plain), herd.rows
    a22 = a[np.ix_(rows, rows)]
    e = np.hstack([np.eye(300), -tabular(herd.parents, np.eye(3))[3:, :3]])
    precision = e.T @ np.linalg.solve(a, e) - e[rows].T @ np.linalg.solve(a22, e[rows])
    precision[np.ix_(rows, rows)] += np.linalg.inv(blended(genomic(herd.calls), a22))
    w = np.pad(herd.z, ((0, 0), (1, 3)))
    w[:, 0] = 1
    solution = np.linalg.solve(w.T @ w + np.pad(precision, (1, 0)) * 70 / 30, w.T @ herd.records["y1"].to_numpy())
    animals, groups = solution[1:301], solution[301:]
    assert_allclose(column(fit.ranef("single_step(id)")), animals, atol=1e-6)
    assert_allclose(column(fit.fixef().filter(term="groups(id)").sort("level")), groups, atol=1e-6)
    assert_allclose(column(fit.proofs(), "parent_average"), np.append(groups, animals)[herd.parents].mean(1), atol=1e-6)


def test_the_j_factor_with_random_groups(herd):
    term, a = "single_step(id)", relationship(herd.plain)
    shares = tabular(herd.parents, np.eye(3))[:, :3]
    a, rows = np.pad(a, (3, 0)) + shares @ shares.T, herd.rows + 3
    a22 = a[np.ix_(rows, rows)]
    j = -(a[:, rows] @ np.linalg.inv(a22)).sum(axis=1)[:, None]
    values, _ = dense_model(herd, single_step(a, rows, blended(genomic(herd.calls), a22)), 1, j)
    for solver in ("direct", "pcg"):
        fit = evaluated(herd.records, term, 1, random_groups=True, j_factor=True, **herd.options, **FORMS[solver])
        assert_allclose(herd.in_order(fit, term), values, atol=5e-3)


@pytest.mark.parametrize("options", [{"metafounders": "estimate"}, {"group_model": "altered", "j_factor": True}])
def test_reml_saving_and_pickling(herd, options, tmp_path):
    formula = "y1 ~ age + (1|hys) + (1|single_step(id))"
    fit = mme.fit(formula, herd.records, **herd.options, **options)
    stochastic = mme.fit(formula, herd.records, solver="pcg", reliability="none", **herd.options, **options)
    assert (np.abs(theta(stochastic) - theta(fit)) < 0.3 * column(fit.varcorr(), "se")).all()
    for again in copies(fit, tmp_path):
        assert again.info["groups"] == fit.info["groups"]
        assert_allclose(again.predict(herd.records), fit.fitted(), atol=1e-6)
        assert_allclose(column(again.proofs(), "parent_average"), column(fit.proofs(), "parent_average"), atol=1e-6)
        assert_allclose(column(again.contrast("age"), "se"), column(fit.contrast("age"), "se"), 1e-6)


def test_gamma_is_estimated_for_two_breeds_and_their_crosses():
    """Only later generations are genotyped. The truth is 8(P - ½)(P - ½)'/m, from the breeds' frequencies."""
    rng = np.random.default_rng(1)
    frequencies = np.clip(rng.uniform(0.1, 0.9, 4000) + rng.normal(0, [[0.1], [0.25]], (2, 4000)), 0.02, 0.98)
    genes = [rng.random((2, 4000)) < frequencies[i % 2] for i in range(40)]
    rows = [(str(i + 1), f"B{i % 2}", f"B{i % 2}") for i in range(40)]
    for i in range(40, 200):
        parents = rng.choice(i // 40 * 40, 2, replace=False)
        genes.append(np.array([np.where(rng.random(4000) < 0.5, *genes[parent]) for parent in parents]))
        rows.append((str(i + 1), *map(str, parents + 1)))
    fit = mme.blup(
        "y ~ (1|ped(id))",
        {"id": np.arange(1, 201), "y": rng.normal(size=200)},
        {"ped(id)": 1, "residual": 1},
        pedigree=pl.DataFrame(rows, ["id", "sire", "dam"], orient="row"),
        groups="B",
        genotypes=(np.arange(81, 201), np.sum(genes[80:], axis=1)),
        metafounders="estimate",
        qc=False,
    )
    estimate = fit.gamma().sort("metafounder").select("B0", "B1").to_numpy()
    assert_allclose(estimate, 8 * (frequencies - 0.5) @ (frequencies - 0.5).T / 4000, atol=0.02)


def test_gamma_csv_serves_the_next_run_and_a_file_of_jobs(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("simulate", 300, "h", "--markers", 402, "--genotyped", 121).status == 0
    formula = "y1 ~ age + (1|single_step(id))"
    model = ("h/records.csv", formula, "--pedigree", "h/pedigree.csv", "--genotypes", "h/genotypes.bed")
    model += ("--var", "single_step(id)=40", "--var", "residual=70", "--group-years", 10)
    outcome = run("blup", *model, "--metafounders", "estimate", "--out", "h/first", "--report", "--wide", "--proofs")
    assert outcome.status == 0, outcome.err
    assert "scale of the metafounders" in outcome.err
    job = '[[job]]\nname = "{}"\nmetafounders = "{}"\n'
    (tmp_path / "h/jobs.toml").write_text(
        f'[defaults]\ncommand = "blup"\nrecords = "records.csv"\nformula = "{formula}"\npedigree = "pedigree.csv"\n'
        'genotypes = "genotypes.bed"\ngroup_years = 10\nvar = { "single_step(id)" = 40, residual = 70 }\n'
        + job.format("given", "first/gamma.csv")
        + job.format("estimated", "estimate")
    )
    outcome = run("batch", "h/jobs.toml", "--out", "jobs", "--jobs", 1)
    assert outcome.status == 0, outcome.err
    first = mme.load("h/first")
    for name in ("given", "estimated"):
        assert_allclose(column(mme.load(f"jobs/{name}").ranef()), column(first.ranef()), atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metafounders": "estimate"}, "estimate needs genotypes"),
        ({"metafounders": (NAMES[:2], GAMMA[:2, :2])}, "lacks 1 group of the pedigree: G3"),
        ({"metafounders": (NAMES, np.ones((3, 3)))}, "not positive definite"),
        ({"metafounders": (NAMES, 2.5 * GAMMA)}, "2.25 on the diagonal for G3"),
        ({"metafounders": (NAMES, GAMMA), "inbreeding": False}, "--no-inbreeding"),
        ({"metafounders": (NAMES, GAMMA), "groups": None}, "needs groups"),
        ({"metafounders": 0.5}, "Give a file"),
        ({"group_model": "altered"}, "is for single step"),
        ({"j_factor": True}, "is for single step"),
    ],
)
def test_what_cannot_work_is_refused(herd, options, message):
    with pytest.raises(mme.InputError, match=re.escape(message)):
        mme.Model("y1 ~ (1|ped(id))", herd.records, **{"pedigree": herd.pedigree, "groups": "G"} | options)


def test_single_step_within_a_factor_takes_no_metafounders(herd):
    options = herd.options | {"metafounders": (NAMES, GAMMA)}
    records = herd.records.with_columns(env=pl.int_range(pl.len()) % 2)
    with pytest.raises(mme.InputError, match="cannot have metafounders"):
        mme.Model("y1 ~ (1|single_step(id)) + (1|single_step(id):env)", records, **options)
