"""The models that breeders run, each against V built from its definition."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import mme
from tests.helpers import column, dummies, gene_shares, relationship, theta, with_groups

SIZE = 200


@cache
def population():
    """Return records, and their pedigree with and without unknown-parent groups."""
    herd, rng = mme.simulate(SIZE, seed=4, lactations=3), np.random.default_rng(0)
    pedigree, records = herd.pedigree, herd.records.join(herd.pedigree, "id", maintain_order="left")
    n, animal = len(records), records["id"].to_numpy() - 1
    genetic = np.linalg.cholesky(relationship(pedigree)) @ rng.normal(size=(SIZE, 3)) * [6, 4, 4]
    dim, mgs = rng.integers(5, 306, n), np.append(0, pedigree["sire"])[records["dam"]]
    y = genetic[animal, 0] + genetic[animal, 1] * (dim - 155) / 150 + np.append(0, genetic[:, 2])[records["dam"]]
    y += rng.normal(0, 3, SIZE + 1)[records["dam"]] + rng.normal(0, 4, SIZE)[animal] + rng.normal(0, 5, n)
    z = np.where(rng.random(n) < 0.3, np.nan, y / 2 + genetic[animal, 2] + rng.normal(0, 4, n))
    records = records.with_columns(
        dim=dim, mgs=mgs, y=np.where(np.isnan(z) | (rng.random(n) < 0.9), y, np.nan), z=z, w=rng.uniform(1, 3, n)
    )
    period = (pl.col("year") > 2000).cast(int) + pl.col("id") % 2
    return (
        records.fill_nan(None),
        pedigree,
        with_groups(pedigree, pl.format("G{}", period), pl.format("G{}", period + 1)),
    )


def legendre(dim):
    return np.column_stack([np.ones(len(dim)), 1.5**0.5 * (np.asarray(dim) - 155) / 150])


@dataclass
class Case:
    """A model by its definition. A term is (a Z for each slot, K); a residual is a list of its Vᵢ."""

    formula: object
    variances: list
    y: np.ndarray
    x: np.ndarray
    terms: list
    options: dict = field(default_factory=dict)
    residual: list | None = None
    records: pl.DataFrame | None = None

    @property
    def model(self):
        return mme.Model(self.formula, self.records, **{"pedigree": population()[1]} | self.options)

    @property
    def components(self):
        components = []
        for z, k in self.terms:
            for a, b in zip(*np.triu_indices(len(z)), strict=True):
                product = z[a] @ k @ z[b].T
                components.append(product if a == b else product + product.T)
        return components + (self.residual or [np.eye(len(self.y))])

    def matrices(self):
        """Return Z, G and R at the case's variances."""
        values, blocks = iter(self.variances), []
        for z, k in self.terms:
            g = np.zeros((len(z), len(z)))
            g[np.triu_indices(len(z))] = [next(values) for _ in range(len(z) * (len(z) + 1) // 2)]
            blocks.append(np.kron(k, g + np.triu(g, 1).T))
        z = np.hstack([np.stack(z, axis=2).reshape(len(self.y), -1) for z, _ in self.terms])
        return z, block_diag(*blocks), np.tensordot(list(values), self.residual or [np.eye(len(self.y))], 1)


def two_traits():
    """Weighted records that lack either trait, with a covariate for the first alone."""
    records, pedigree, _ = population()
    both = records.select("y", "z").to_numpy().ravel()
    seen, one = ~np.isnan(both), np.ones((len(records), 1))
    z = [np.kron(dummies(records["id"], pedigree["id"]), trait[:, None])[seen] for trait in np.eye(2)]
    x = np.hstack([np.kron(np.column_stack([one, records["age"]]), [[1], [0]]), np.kron(one, [[0], [1]])])
    units = ([[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]])
    residual = [np.kron(np.diag(1 / column(records, "w")), unit)[seen][:, seen] for unit in units]
    formulas = ["y ~ age + (1|ped(id))", "z ~ 1 + (1|ped(id))"]
    terms = [(z, relationship(pedigree))]
    return Case(formulas, [50, 20, 30, 90, 40, 60], both[seen], x[seen], terms, {"weights": "w"}, residual, records)


@cache
def case_of(name):
    if name == "traits":
        return two_traits()
    everything, pedigree, grouped = population()
    records, a, q = everything.drop_nulls("y"), relationship(pedigree), gene_shares(grouped)
    y, one = column(records, "y"), np.ones((len(records), 1))
    animal, sire, dam, mgs = (dummies(records[role], pedigree["id"]) for role in ("id", "sire", "dam", "mgs"))
    cows, dams, line = dummies(records["id"]), dam[:, dam.any(axis=0)], legendre(records["dim"])
    slopes = [[z * covariate[:, None] for covariate in line.T] for z in (animal, cows)]
    bulls = pedigree.select("id", "sire", mgs=np.append(0, pedigree["sire"])[pedigree["dam"]])
    phantoms = pl.concat(
        [
            pl.select(id=2 * bulls["id"] - 1, sire=2 * bulls["mgs"], dam=0),
            pl.select(id=2 * bulls["id"], sire=2 * bulls["sire"], dam=2 * bulls["id"] - 1),
        ],
        how="vertical_relaxed",
    )
    joint = np.block([[np.eye(q.shape[1]), q.T], [q, a + q @ q.T]])
    cases = {
        "maternal": (
            "y ~ (1|ped(id, dam)) + (1|dam)",
            [40, -5, 15, 9, 35],
            one,
            [([animal, dam], a), ([dams], np.eye(dams.shape[1]))],
        ),
        "sire": ("y ~ (1|ped(sire))", [10, 80], one, [([sire], a)]),
        "sire and mgs": (
            "y ~ (1|ped(sire + 0.5*mgs))",
            [10, 80],
            one,
            [([sire + mgs / 2], relationship(phantoms.sort("id"))[1::2, 1::2])],
            {"pedigree": bulls},
        ),
        "regression": (
            "y ~ (legendre(dim, 1, 5, 305)|ped(id)) + (legendre(dim, 1, 5, 305)|id)",
            [36, 3, 10, 25, -1, 2, 25],
            one,
            [(slopes[0], a), (slopes[1], np.eye(cows.shape[1]))],
        ),
        "fixed groups": (
            "y ~ (1|ped(id))",
            [50, 40],
            np.hstack([one, animal @ q[:, 1:]]),
            [([animal], a)],
            {"pedigree": grouped, "groups": "G"},
        ),
        "random groups": (
            "y ~ (1|ped(id))",
            [50, 40],
            one,
            [([np.pad(animal, ((0, 0), (q.shape[1], 0)))], joint)],
            {"pedigree": grouped, "groups": "G", "random_groups": True},
        ),
        "classes": (
            "y ~ (1|ped(id))",
            [50, 80, 70, 90],
            one,
            [([animal], a)],
            {"weights": "w", "residual_by": "lact"},
            [np.diag(in_class / column(records, "w")) for in_class in dummies(records["lact"]).T],
        ),
        "matrix": (
            "y ~ (1|cov(id, K))",
            [10, 40],
            one,
            [([animal], 5 * a)],
            {"pedigree": None, "matrix": {"K": (pedigree["id"], 5 * a)}},
        ),
    }
    formula, variances, *rest = cases[name]
    records = records.with_columns(pl.col("dam").replace(0, None))
    return Case(formula, variances, y, *rest, records=records)


NAMES = [
    "traits",
    "maternal",
    "sire",
    "sire and mgs",
    "regression",
    "fixed groups",
    "random groups",
    "classes",
    "matrix",
]


def dense_errors(case):
    """Return u, the covariance of its errors, and the fitted values. With fixed groups, u includes Qg."""
    z, g, r = case.matrices()
    w = np.hstack([case.x, z])
    inverse = np.linalg.inv(w.T @ np.linalg.solve(r, w) + block_diag(0 * case.x.T @ case.x, np.linalg.inv(g)))
    total = np.eye(w.shape[1])[case.x.shape[1] :]
    if case.options.get("groups") and not case.options.get("random_groups"):
        total[:, 1 : case.x.shape[1]] = gene_shares(population()[2])[:, 1:]
    solution = mme.dense.blup(case.y, case.x, z, g, r)
    effects = np.append(solution.beta, solution.u)
    return total @ effects, total @ inverse @ total.T, w @ effects


@pytest.mark.parametrize("solver", ["direct", "pcg"])
@pytest.mark.parametrize("name", NAMES)
def test_blup_and_reliabilities(name, solver, tmp_path):
    case = case_of(name)
    values, errors, fitted = dense_errors(case)
    case.model.blup(case.variances, solver=solver, tolerance=1e-7, out=tmp_path)
    fit = mme.load(tmp_path)
    z, variances, _ = case.matrices()
    deviations = np.eye(len(errors))
    if name == "fixed groups":  # errors are taken against the recorded animals' mean
        deviations -= z.any(axis=0) / z.any(axis=0).sum()
    pev = np.diag(deviations @ errors @ deviations.T)
    reliability = np.maximum(1 - pev / np.diag(deviations @ variances @ deviations.T), 0)
    assert_allclose(column(fit.ranef()), values, atol=1e-5)
    for predicted in (fit.fitted().ravel(), fit.predict(case.records).ravel()):
        assert_allclose(predicted[~np.isnan(fit.resid().ravel())], fitted, atol=1e-5)
    if solver == "direct":
        assert_allclose(column(fit.ranef(), "pev"), pev)
        assert_allclose(column(fit.ranef(), "reliability"), reliability, atol=1e-9)
        chosen = fit.ranef().with_row_index().filter(term=fit.ranef()["term"][0], level="150")["index"]
        assert_allclose(fit.ginverse().prediction_error([150]), errors[np.ix_(chosen, chosen)])
    else:  # a tiny, highly inbred herd is the hardest case for the approximation
        assert np.abs(column(fit.ranef(), "reliability") - reliability).mean() < 0.08


@pytest.mark.parametrize("name", NAMES)
def test_exact_estimators(name):
    case = case_of(name)
    model, dense = case.model, (case.y, case.x, case.components)
    assert_allclose(
        theta(model.fit("minque", variances=case.variances)), mme.dense.minque(*dense, case.variances), rtol=1e-6
    )
    reml, iminque = model.fit(), model.fit("iminque")
    assert reml.converged and iminque.converged
    assert_allclose(theta(iminque), theta(reml), atol=1e-4 * theta(reml).max(), equal_nan=False)
    assert reml.loglik == pytest.approx(mme.dense.loglik(*dense, theta(reml)), abs=1e-7)
    if not reml.varcorr()["boundary"].any():
        assert_allclose(mme.dense.minque(*dense, theta(reml)), theta(reml), rtol=1e-5)


@pytest.mark.parametrize(("method", "solver"), [("reml", "pcg"), ("iminque", "direct"), ("minque", "pcg")])
@pytest.mark.parametrize("name", NAMES)
def test_stochastic_estimators(name, method, solver):
    model, options = case_of(name).model, {"variances": case_of(name).variances, "reliability": "none"}
    exact = model.fit(method, **options)
    fit = model.fit(method, solver=solver, traces="stochastic", probes=48, **options)
    assert fit.converged
    errors = np.fmax(column(exact.varcorr(), "se"), column(fit.varcorr(), "se"))
    differences = abs(theta(fit) - theta(exact))
    assert (differences <= 0.6 * errors).all()  # four times the Monte Carlo error of 48 probes


def test_a_selection_index_and_its_reliability(tmp_path):
    case, weights = case_of("traits"), np.array([2, -0.5])
    values, errors, _ = dense_errors(case)
    combined = np.kron(np.eye(SIZE), weights)
    fit = case.model.blup(case.variances, index="profit = 2*y - z/2", out=tmp_path)
    for table in (
        pl.read_csv(tmp_path / "indices.csv"),
        fit.index({"y": 2, "z": -0.5}),
        mme.load(tmp_path).index(weights),
    ):
        assert_allclose(column(table), combined @ values)
        prior = np.diag(combined @ case.matrices()[1] @ combined.T)
        assert_allclose(column(table, "reliability"), 1 - np.diag(combined @ errors @ combined.T) / prior)
    assert "profit" in fit.summary()
    with pytest.raises(mme.FormulaError, match="no 'fat'"):
        fit.index("y + fat")


def test_values_and_heritability_along_a_curve():
    case, days = case_of("regression"), np.arange(5, 306)
    values, errors, _ = dense_errors(case)
    fit = case.model.blup(case.variances, curve="dim=5,200", total="dim=5:305")
    genetic, permanent = [[36, 3], [3, 10]], [[25, -1], [-1, 2]]
    points = {
        "dim=5": (legendre([5])[0], 1),
        "dim=200": (legendre([200])[0], 1),
        "total dim=5:305": (legendre(days).sum(axis=0), 301),
    }
    for name, (z, count) in points.items():
        table, combined = fit.table("indices").filter(index=name), np.kron(np.eye(SIZE), z)
        assert_allclose(column(table), combined @ values[: 2 * SIZE])
        assert_allclose(column(table, "pev"), np.diag(combined @ errors[: 2 * SIZE, : 2 * SIZE] @ combined.T))
        expected = z @ genetic @ z / (z @ np.add(genetic, permanent) @ z + 25 * count)
        assert fit.table("curve").filter(at=name)["heritability"].item() == pytest.approx(expected)
    assert_allclose(column(fit.curve_values({"dim": days}, total=True)), column(table))
    estimated = case.model.fit()
    names, z = estimated.info["parameters"], legendre([200])[0, 1]
    additive, lasting = (f"({names[i]} + {2 * z}*{names[i + 1]} + {z * z}*{names[i + 2]})" for i in (0, 3))
    expected = estimated.derived(f"{additive} / ({additive} + {lasting} + residual)").row(0)[3:]
    assert estimated.curve("dim=200").row(0)[-2:] == pytest.approx(expected, rel=1e-6)


def test_ratios_and_own_functions():
    fit = case_of("traits").model.fit(function="rg = ped(id):y,z / sqrt(ped(id):y * ped(id):z,z)")
    ratios = {(name, trait or term): pair for name, term, trait, *pair in fit.derived().rows()}
    assert ratios["rg", None] == pytest.approx(ratios["correlation", "ped(id):y,z"], rel=1e-6)
    direct, both, maternal, lasting, residual = variances = case_of("maternal").variances
    shares = dict(case_of("maternal").model.blup(variances).derived().select("name", "estimate").rows())
    total = direct + both + maternal + lasting + residual
    assert (shares["heritability"], shares["maternal heritability"]) == pytest.approx(
        (direct / total, maternal / total)
    )
    assert case_of("sire and mgs").model.blup([10, 80]).derived()["estimate"][0] == pytest.approx(40 / 92.5)
    with pytest.raises(mme.InputError, match="no variance called 'cow'"):
        fit.derived("cow / 2")


def test_diagonal_matrices_split_the_traits_and_ties_hold():
    records, pedigree, _ = population()
    apart = [mme.fit(f"{trait} ~ (1|ped(id))", records, pedigree=pedigree) for trait in "yz"]
    diagonal = mme.fit("y + z ~ (1||ped(id))", records, pedigree=pedigree, diagonal="residual")
    assert_allclose(theta(diagonal), np.column_stack([theta(fit) for fit in apart]).ravel(), rtol=1e-5, equal_nan=False)
    model = mme.Model("cbind(y, z) ~ (1|ped(id))", records, pedigree=pedigree)
    held = model.fit(restrict=["ped(id):y,z = 0", "residual:z,y = 0"])
    assert held.loglik == pytest.approx(sum(fit.loglik for fit in apart))
    assert mme.likelihood_ratio(held, model.fit()).df == 2
    assert model.fit(restrict="ped(id):y = 0").variances["ped(id):y,z"] == 0
    tied = model.fit(restrict="ped(id):y = 2 * ped(id):z").variances
    assert tied["ped(id):y,y"] == pytest.approx(2 * tied["ped(id):z,z"])


def test_traits_never_recorded_together():
    records, pedigree, _ = population()
    first = pl.col("lact") == 1
    with pytest.warns(mme.MMEWarning, match="No record has both y and z, so their residual covariance is held at 0"):
        fit = mme.fit(
            "y + z ~ (1|ped(id))",
            records.with_columns(y=pl.when(first).then("y"), z=pl.when(~first).then("z")),
            pedigree=pedigree,
        )
    assert fit.converged
    assert "residual:y,z" not in fit.variances


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("solver", ["direct", "pcg"])
def test_an_optimum_at_a_correlation_of_one(sign, solver):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(30), 5)
    noise = rng.normal(size=(2, 30, 5))
    noise = (noise - noise.mean(axis=2, keepdims=True)).reshape(2, -1)
    effect = 2 * rng.normal(size=30)[group]
    fit = mme.fit(
        "y + z ~ (1|g)", {"g": group, "y": effect + noise[0], "z": sign * effect / 2 + noise[1]}, solver=solver
    )
    assert fit.converged
    assert fit.derived().filter(term="g:y,z")["estimate"].item() == pytest.approx(sign, abs=1e-9)
    assert fit.varcorr()["boundary"].to_list() == [True] * 3 + [False] * 3


def test_parents_that_the_records_lack_come_from_the_pedigree():
    case = case_of("maternal")
    with pytest.warns(mme.MMEWarning, match="no column 'dam', so it is taken from the pedigree"):
        fit = mme.blup(case.formula, case.records.drop("dam"), case.variances, pedigree=population()[1])
    assert_allclose(column(fit.ranef()), dense_errors(case)[0], atol=1e-9)
    given, taken = (
        mme.blup("y ~ (1|ped(sire + 0.5*mgs))", r, [1, 8], pedigree=population()[1])
        for r in (case.records, case.records.select("id", "y"))
    )
    assert_allclose(column(taken.ranef()), column(given.ranef()), equal_nan=False)


def test_groups_from_birth_years_equal_coded_ones():
    records, pedigree, _ = population()
    start = pl.col("year") // 8 * 8
    coded = with_groups(pedigree, *(pl.format(label, start, start + 7) for label in ("Gsire {}-{}", "Gdam {}-{}")))
    dated = pedigree.with_columns(year=pl.col("year").cast(str) + "-03-01")
    made, given = (
        mme.blup("y ~ (1|ped(id))", records, [50, 40], random_groups=True, **options)
        for options in ({"pedigree": dated, "group_years": 8}, {"pedigree": coded, "groups": "G"})
    )
    assert {
        level.removeprefix("G"): value for level, value in given.ranef().select("level", "estimate").rows()
    } == pytest.approx(dict(made.ranef().select("level", "estimate").rows()))
    assert mme.Pedigree(coded, groups="G").table()[:, 1:3].equals(coded[:, 1:3])


def test_groups_confounded_with_x():
    records, _, grouped = population()
    shares = gene_shares(grouped)[records["id"] - 1]
    plain, confounded = (
        mme.Model(f"y ~ {right} (1|ped(id))", records.with_columns(breed=shares[:, 2]), pedigree=grouped, groups="G")
        for right in ("", "breed +")
    )
    assert confounded.rank == plain.rank == shares.shape[1]
    fits = [plain.fit(), plain.fit(ginverse="bordered"), confounded.fit()]
    assert "groups(id) is confounded with breed" in fits[2].summary()
    assert plain.estimable(["groups(id)[G1] - groups(id)[G2]", "groups(id)[G1]"]).tolist() == [True, False]
    augmented = plain.blup(fits[0], ginverse="augmented")
    errors = augmented.ginverse().prediction_error(list(range(1, SIZE + 1)))
    recorded = np.isin(np.arange(1, SIZE + 1), records.drop_nulls("y")["id"])
    deviation = np.eye(SIZE)[-1] - recorded / recorded.sum()
    assert deviation @ errors @ deviation == pytest.approx(augmented.ranef()["pev"][-1])
    assert fits[0].wald()["df"].to_list() == [shares.shape[1] - 1]
    for fit in fits[1:]:
        assert_allclose(theta(fit), theta(fits[0]), rtol=1e-6, equal_nan=False)
        assert_allclose(fit.fitted(), fits[0].fitted(), atol=1e-5)
        assert np.isfinite(fit.fitted()).sum() == population()[0]["y"].count()  # NaN only where y is missing


def test_every_form_of_a_users_matrix(tmp_path):
    case = case_of("matrix")
    ids, k = case.options["matrix"]["K"]
    square, lower = pd.DataFrame(k, ids.to_list(), ids.to_list()), sp.coo_array(np.tril(np.linalg.inv(k)))
    square.to_csv(tmp_path / "named.csv")
    square.to_csv(tmp_path / "headed.csv", index=False)
    np.savetxt(tmp_path / "elements.txt", np.column_stack([lower.row + 1, lower.col + 1, lower.data]), "%d %d %.17g")
    forms = [
        {"matrix": {"K": source}}
        for source in (square, square.iloc[::-1], tmp_path / "named.csv", tmp_path / "headed.csv")
    ]
    for form in (*forms, {"inverse": f"K={tmp_path}/elements.txt"}):
        values = mme.blup(case.formula, case.records, case.variances, **form).ranef()
        assert_allclose(column(values.sort(pl.col("level").cast(int))), dense_errors(case)[0], atol=1e-8)


def test_a_singular_matrix_is_used_with_a_note():
    case = case_of("matrix")
    markers = np.random.default_rng(0).normal(size=(SIZE, 60))
    with pytest.warns(mme.MMEWarning, match="K is singular"):
        fit = mme.fit(case.formula, case.records, matrix={"K": (range(1, SIZE + 1), markers @ markers.T)})
    z = case.terms[0][0][0] @ markers
    assert_allclose(theta(fit), mme.dense.reml(case.y, case.x, [z @ z.T, np.eye(len(z))]).theta, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs the matrix K"),
        ({"matrix": {"K": (["a", "b"], [[1, 0.5], [0.2, 1]])}}, "K is not symmetric: its elements for a and b"),
        ({"matrix": {"K": (["a", "b"], [[1, 2], [2, 1]])}}, "K is not positive semi-definite"),
        ({"inverse": {"K": (["a", "b"], [[1, 2], [2, 1]])}}, r"cov\(g,K\) is not positive definite"),
        ({"matrix": {"K": (["a"], [[1]])}}, "lacks the g b"),
        ({"matrix": "K.csv"}, "needs a name"),
    ],
)
def test_bad_matrices(options, message):
    with pytest.raises(mme.MMEError, match=message):
        mme.Model("y ~ (1|cov(g, K))", {"g": ["a", "b"], "y": [1, 2]}, **options)
