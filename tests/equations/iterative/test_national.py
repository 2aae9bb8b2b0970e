"""National models: pcg against the direct solver, and both against dense algebra with ZQ written out."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, product
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import mme
from mme import dense
from mme.equations.iterative import classes, preconditioners
from mme.equations.iterative import records as record_stream
from mme.equations.iterative import solver as iterative
from mme.equations.iterative.nested import NestedTerm
from mme.equations.iterative.two_level import TwoLevel
from mme.linalg import nullspace
from mme.linalg.pcg import conjugate_gradients
from tests.helpers import calls, column, dummies, relationship, theta

ANIMALS = {"dairy": 600, "beef": 1500, "pig": 2000}
MOST_ITERATIONS = {"dairy": 200, "beef": 200, "pig": 150}
KINDS = list(ANIMALS)
SOLVERS = ["direct", "pcg"]
TOLERANCE = 1e-4
PARENTS = ("sire", "dam")
QUICK = {"reliability": "none", "quiet": True}

pytestmark = pytest.mark.usefixtures("split")


@cache
def population(kind, animals=None):
    return mme.simulate(animals or ANIMALS[kind], kind=kind)


def without_groups(pedigree):
    return pedigree.with_columns(pl.col(PARENTS).cast(str).cast(int, strict=False).fill_null(0))


def with_groups(pedigree, years):
    """Put the unknown sires of every few years in a group, and likewise the dams. A few more become unknown."""
    pedigree = without_groups(pedigree)
    period = ((pl.col("year") - pl.col("year").min()) // years).cast(str)
    for parent, every in zip(PARENTS, (17, 19), strict=True):
        is_unknown = (pl.col(parent) == 0) | (pl.col("id") % every == 0)
        code = pl.when(is_unknown).then(f"G{parent}" + period).otherwise(pl.col(parent).cast(str))
        pedigree = pedigree.with_columns(code.alias(parent))
    return pedigree


def grouped_pedigree(kind):
    pedigree = population(kind).pedigree
    return with_groups(pedigree, 4) if kind == "pig" else pedigree


def with_idle_groups(pedigree):
    """Add a family without records from two groups of its own, and a calf of a recorded dam from a third."""
    last = len(pedigree)
    rows = [("Gidle1", "Gidle2"), ("Gidle1", "Gidle2"), (str(last + 1), str(last + 2)), ("Gidle3", str(last // 2))]
    added = [(last + number, *parents, 2040) for number, parents in enumerate(rows, 1)]
    return pl.concat([pedigree, pl.DataFrame(added, pedigree.schema, orient="row")])


def two_lines(kind):
    """Return the records and pedigree of two lines that share no animal, group or contemporary group."""
    first, second = (mme.simulate(ANIMALS[kind] // 2, kind=kind, seed=seed) for seed in (1, 2))
    labels = [name for name in ("id", "dam", "htd", "cg", "litter", "batch") if name in first.records.columns]
    records = pl.concat([first.records, second.records.with_columns(pl.col(labels) + 100_000)])
    pedigrees = [with_groups(line.pedigree, 4) for line in (first, second)]
    renamed = [
        ((pl.col(name).cast(int, strict=False) + 100_000).cast(str)).fill_null(pl.col(name) + "b") for name in PARENTS
    ]
    return records, pl.concat([pedigrees[0], pedigrees[1].with_columns(pl.col("id") + 100_000, *renamed)])


def national_model(kind, case):
    made = population(kind)
    records, pedigree = made.records, grouped_pedigree(kind)
    options = {"groups": "G", "random_groups": case.endswith("random groups")}
    if case == "no groups":
        pedigree, options = without_groups(pedigree), {}
    elif case.startswith("idle"):
        pedigree = with_idle_groups(pedigree)
    elif case == "two lines":
        records, pedigree = two_lines(kind)
    elif case == "no years":  # nor any order that tells them
        pedigree = pedigree.drop("year").sample(fraction=1, shuffle=True, seed=0)
    return mme.Model(made.formula, records, pedigree=pedigree, quiet=True, **options)


def in_deviations(fit, differences):
    """Return the largest difference in the random effects, in standard deviations of each one's slot."""
    is_variance = (pl.col("trait1") == pl.col("trait2")) & pl.col("effect1").eq_missing(pl.col("effect2"))
    variances = fit.varcorr().filter(is_variance).select("term", "trait1", "effect1", "estimate").rows()
    deviation = {tuple(slot): variance**0.5 for *slot, variance in variances}
    return np.max(
        np.abs(differences) / [deviation[slot] for slot in fit.ranef().select("term", "trait", "effect").rows()]
    )


def by_pcg(model, variances, threads):
    """Return a fit, and the iterations of its main solve alone: the others have a relative tolerance."""
    iterations = []

    def counted(operator, preconditioner, x, r, tolerance, relative, *rest):
        outcome = conjugate_gradients(operator, preconditioner, x, r, tolerance, relative, *rest)
        iterations.append(0 if relative else outcome.iterations)
        return outcome

    with patch.object(iterative, "conjugate_gradients", counted):
        fit = model.blup(variances, solver="pcg", threads=threads, **QUICK)
    assert fit.converged
    return fit, sum(iterations)


def assert_agree(model, variances, most_iterations, threads=(1, 3)):
    """Return the iterations that pcg took."""
    direct = model.blup(variances, solver="direct", **QUICK)
    for count in threads:
        fit, iterations = by_pcg(model, variances, count)
        assert 0 < iterations <= most_iterations
        assert in_deviations(fit, column(fit.ranef()) - column(direct.ranef())) <= TOLERANCE
    return iterations


@pytest.mark.parametrize(
    "case",
    ["fixed groups", "random groups", "no groups", "idle fixed groups", "idle random groups", "two lines", "no years"],
)
@pytest.mark.parametrize("kind", KINDS)
def test_pcg_keeps_its_promise(kind, case):
    threads = [1, 3] if case in ("fixed groups", "no groups") else [3]
    assert_agree(national_model(kind, case), population(kind).variances, MOST_ITERATIONS[kind], threads)


def test_the_kernel_for_many_records(monkeypatch):
    """It is unrolled, and looks the covariates up by day."""
    monkeypatch.setattr(record_stream, "_MANY_RECORDS", 100)
    assert_agree(national_model("dairy", "fixed groups"), population("dairy").variances, 200, threads=[2])


@pytest.mark.parametrize("case", ["fixed groups", "random groups"])
def test_more_groups_than_the_coarse_space_has_room_for(monkeypatch, case):
    monkeypatch.setattr(classes, "_LEAST_ROOM", 400)
    pooled = calls(monkeypatch, classes, "_group_classes")
    assert_agree(national_model("beef", case), population("beef").variances, 1500, threads=[3])
    _, is_free, _, room = pooled[0]
    assert is_free.any(axis=1).sum() > room


def test_block_jacobi_gives_way_to_two_levels(monkeypatch):
    made = population("pig")
    model = mme.Model("gain ~ C(batch) + weight + (1|ped(id)) + (1|litter)", made.records, pedigree=made.pedigree)
    built = calls(monkeypatch, TwoLevel, "__init__")
    monkeypatch.setattr(preconditioners, "TRIAL", 10_000)
    blocks_alone = assert_agree(model, [540, 144, 920], 10_000)
    assert not built
    monkeypatch.setattr(preconditioners, "TRIAL", 10)
    assert_agree(model, [540, 144, 920], blocks_alone - 1)
    assert built


@pytest.mark.parametrize("permanent", ["1", "legendre(dim, 2, 5, 305) + season_slope"])
def test_a_nested_term_that_shares_only_some_covariates(monkeypatch, permanent):
    made = population("dairy")
    records = made.records.with_columns(season_slope=(pl.col("htd") % 12 - 5.5) / 6)
    formula = f"milk ~ C(htd) + legendre(dim, 2, 5, 305) + (legendre(dim, 2, 5, 305)|ped(id)) + ({permanent}|id)"
    model = mme.Model(formula, records, **made.options)
    of_cow = [[9.0]] if permanent == "1" else block_diag(made.variances["id"][:3, :3], 0.5)
    absorbed = calls(monkeypatch, NestedTerm, "__init__")
    assert_agree(model, {"ped(id)": made.variances["ped(id)"][:3, :3], "id": of_cow, "residual": 5}, 200)
    selection = absorbed[0][-1]
    assert 0 < selection.sum() < max(selection.shape)


@pytest.mark.parametrize("kind", ["beef", "dairy"])
def test_the_sampled_search_for_the_rank_equals_the_full_one(monkeypatch, kind):
    made = population(kind, 3000)
    rare = (pl.int_range(pl.len()) == 1234).cast(float)  # one record, which a sample misses, makes it independent
    records = made.records.with_columns(
        x=pl.col("id") % 7, twice=2 * (pl.col("id") % 7), almost=pl.col("id") % 7 + rare
    )
    trait, group = ("weaning", "cg") if kind == "beef" else ("milk", "htd")
    formula = f"{trait} ~ C({group}) + x + twice + almost + (1|ped(id))"
    pedigree = with_idle_groups(made.pedigree)

    def solved(rows_for_a_column):
        monkeypatch.setattr(nullspace, "_DENSE_SAMPLE", rows_for_a_column)
        return mme.blup(formula, records, [1, 2], pedigree=pedigree, groups="G", solver="direct", **QUICK)

    sampled = calls(monkeypatch, nullspace._Forest, "misfits")
    full = solved(10**6)
    assert not sampled
    for rows_for_a_column in (1, 2):
        fit = solved(rows_for_a_column)
        assert (fit.info["rank_x"], fit.info["confounded"]) == (full.info["rank_x"], full.info["confounded"])
        assert_allclose(column(fit.fixef()), column(full.fixef()), atol=1e-5)
        assert_allclose(column(fit.ranef()), column(full.ranef()), atol=1e-5)
    assert len(sampled) > 2  # a first sample fell short


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("random_groups", [False, True])
def test_row_order_group_labels_and_units_do_not_matter(seed, random_groups):
    made, rng = population("beef"), np.random.default_rng(seed)
    pedigree = with_groups(made.pedigree, 8)
    options = {"groups": "G", "random_groups": random_groups, "solver": "pcg", "threads": 2, **QUICK}
    expected = mme.blup(made.formula, made.records, made.variances, pedigree=pedigree, **options)

    names = np.unique([name for parent in PARENTS for name in pedigree[parent] if name.startswith("G")])
    labels = dict(zip(names, rng.permutation(names), strict=True))
    pedigree = pedigree.with_columns(pl.col(PARENTS).replace(labels)).sample(fraction=1, shuffle=True, seed=seed)
    units = dict(zip(("birth", "weaning", "yearling"), 10 ** rng.uniform(-4, 4, 3), strict=True))
    records = made.records.with_columns(
        *(pl.col(trait) * unit for trait, unit in units.items()), age=pl.col("age") * 86400
    )
    variances = {}
    for term, matrix in made.variances.items():
        of_slots = np.repeat(list(units.values()), len(matrix) // 3)
        variances[term] = matrix * np.outer(of_slots, of_slots)
    fit = mme.blup(
        made.formula, records.sample(fraction=1, shuffle=True, seed=seed), variances, pedigree=pedigree, **options
    )

    assert fit.info["rank_x"] == expected.info["rank_x"]
    assert fit.info["solver_iterations"] < 1.3 * expected.info["solver_iterations"]
    keys = ["term", "level", "trait", "effect"]
    old_labels = {new: old for old, new in labels.items()}
    changed = fit.ranef().with_columns(pl.col(keys).cast(str)).with_columns(pl.col("level").replace(old_labels))
    both = expected.ranef().with_columns(pl.col(keys).cast(str)).join(changed, keys, maintain_order="left")
    difference = pl.col("estimate_right") / pl.col("trait").replace_strict(units) - pl.col("estimate")
    if not random_groups:  # another group is the first, and so the base
        difference = difference - difference.mean().over("term", "trait", "effect")
    assert in_deviations(expected, both.select(difference).to_series().to_numpy()) < 4 * TOLERANCE


def group_shares(pedigree):
    """Return the groups' names, and Q by its definition: half of an animal's genes come from each parent."""
    names = sorted({name for parent in PARENTS for name in pedigree[parent] if name.startswith("G")})
    shares = dict(zip(names, np.eye(len(names)), strict=True))
    for animal, sire, dam in pedigree.select("id", *PARENTS).rows():
        shares[str(animal)] = (shares[sire] + shares[dam]) / 2
    return names, np.array([shares[str(animal)] for animal in pedigree["id"]])


@dataclass
class Explicit:
    """`traits ~ C(block) + x + (effects|pedigree)` in dense matrices, a trait after a trait."""

    records: pl.DataFrame
    pedigree: pl.DataFrame
    traits: tuple
    effects: dict  # the name of each one's groups in the fixed effects, and its (records, animals) incidence
    term: str
    genetic: np.ndarray
    residual: np.ndarray

    def __post_init__(self):
        self.observed = ~np.isnan(self.records.select(self.traits).to_numpy().T.ravel())
        self.y = self.records.select(self.traits).to_numpy().T.ravel()[self.observed]
        self.z = np.kron(np.eye(len(self.traits)), np.hstack(list(self.effects.values())))[self.observed]
        self.groups, self.q = group_shares(self.pedigree)
        self.a = relationship(without_groups(self.pedigree))

    def model(self, **options):
        formula = f"{' + '.join(self.traits)} ~ C(block) + x + {self.term}"
        return mme.Model(formula, self.records, pedigree=self.pedigree, groups="G", quiet=True, **options)

    @property
    def variances(self):
        return np.concatenate([matrix[np.triu_indices(len(matrix))] for matrix in (self.genetic, self.residual)])

    def r(self, residual, weights=1.0):
        scales = np.ones(len(self.observed)) / np.sqrt(weights)
        whole = np.kron(residual, np.eye(len(self.records))) * np.outer(scales, scales)
        return whole[np.ix_(self.observed, self.observed)]

    def x(self, fixed):
        """Return [X ZQ] in the rows of a fixef() table."""
        columns = []
        for trait, term, level in fixed.select("trait", "term", "level").rows():
            if term in self.effects:
                values = self.effects[term] @ self.q[:, self.groups.index(level)]
            elif term == "C(block)":
                values = (self.records["block"] == int(level)).to_numpy()
            else:
                values = self.records["x"].to_numpy() if term == "x" else np.ones(len(self.records))
            columns.append(np.kron(np.array(self.traits) == trait, values.astype(float))[self.observed])
        return np.column_stack(columns)

    def preferred(self, fixed):
        """Return the columns in the order in which they are kept: a first level or group is the first to go."""
        is_first = fixed.select((pl.int_range(pl.len()).over("trait", "term") == 0) & pl.col("level").is_not_null())
        is_first = is_first.to_series().to_numpy()
        is_group = fixed["term"].cast(str).str.starts_with("groups(").to_numpy()
        return np.lexsort((is_first, is_group))

    def breeding_values(self, fixed, k=None, weights=1.0):
        """Return (animals, slots) u + Qg."""
        order = self.preferred(fixed)
        g = np.kron(self.genetic, self.a if k is None else k)
        solution = dense.blup(self.y, self.x(fixed)[:, order], self.z, g, self.r(self.residual, weights), pev=False)
        values = solution.u.reshape(-1, len(self.a)).T
        slots = list(product(self.traits, self.effects))
        for (trait, term, level), beta in zip(
            fixed[order].select("trait", "term", "level").rows(), solution.beta, strict=True
        ):
            if term in self.effects:
                values[:, slots.index((trait, term))] += beta * self.q[:, self.groups.index(level)]
        return values

    def components(self):
        def units(size):
            for a, b in combinations_with_replacement(range(size), 2):
                unit = np.zeros((size, size))
                unit[a, b] = unit[b, a] = 1
                yield unit

        genetic = [self.z @ np.kron(unit, self.a) @ self.z.T for unit in units(len(self.genetic))]
        return genetic + [self.r(unit) for unit in units(len(self.residual))]

    def assert_values(self, fit, expected):
        animals = fit.ranef().with_columns(pl.col("level").cast(str).cast(int, strict=False)).drop_nulls("level")
        values = column(animals.sort("level", maintain_order=True)).reshape(expected.shape)
        deviations = np.sqrt(np.where(np.diag(self.genetic) > 0, np.diag(self.genetic), self.residual[0, 0]))
        assert np.max(np.abs(values - expected) / deviations) < (1e-7 if fit.info["solver"] == "direct" else TOLERANCE)


def explicit(kind, traits=None, genetic=None):
    """Return a small model in which some groups have no records."""
    made = population(kind, 240)
    pedigree = with_idle_groups(with_groups(made.pedigree, 2 if kind == "pig" else 5))
    records = made.records[:: 5 if kind == "dairy" else 1].with_columns(block=pl.col("id") % 3, x=pl.col("id") % 11 / 3)
    animal = dummies(records["id"], pedigree["id"])
    if kind == "beef":
        all_traits, term = ("birth", "weaning", "yearling"), "(1|ped(id, dam))"
        effects = {"groups(id)": animal, "groups(dam)": dummies(records["dam"], pedigree["id"])}
    elif kind == "dairy":
        records = records.with_columns(stage=(pl.col("dim") - 155) / 150, late=(pl.col("dim") / 305) ** 4)
        all_traits, term = ("milk", "fat", "protein"), "(stage + late|ped(id))"
        effects = {f"groups({name})": animal * records[name].to_numpy()[:, None] for name in ("stage", "late")}
        effects = {"groups(id)": animal, **effects}
    else:
        all_traits, term, effects = ("gain", "backfat", "feed", "lean"), "(1|ped(id))", {"groups(id)": animal}
    traits = all_traits[:traits]
    true_genetic, *_, residual = made.variances.values()
    slots = len(traits) * len(effects)
    genetic = true_genetic[:slots, :slots] if genetic is None else np.array(genetic, float)
    return Explicit(records, pedigree, traits, effects, term, genetic, residual[: len(traits), : len(traits)])


@pytest.mark.parametrize("kind", KINDS)
def test_fixed_groups_are_the_columns_zq(kind):
    case = explicit(kind)
    fits = [case.model().blup(case.variances, solver=solver, **QUICK) for solver in SOLVERS]
    fixed = fits[0].fixef()
    x, expected = case.x(fixed), case.breeding_values(fixed)
    # Each effect, each one less the next, and some records' expectations.
    identity = np.eye(x.shape[1])
    functions = np.vstack([identity, identity[:-1] - identity[1:], x[::40]])
    is_estimable = np.abs(functions - functions @ np.linalg.pinv(x, 1e-10) @ x).max(axis=1) < 1e-7
    assert 0 < is_estimable.sum() < len(functions)
    for fit in fits:
        case.assert_values(fit, expected)
        assert fit.info["rank_x"] == np.linalg.matrix_rank(x)
        assert fit.estimable(functions.T).tolist() == is_estimable.tolist()
    v = case.z @ np.kron(case.genetic, case.a) @ case.z.T + case.r(case.residual)
    assert fits[0].loglik == pytest.approx(dense.loglik(case.y, x[:, case.preferred(fixed)], [v], [1]), abs=1e-6)


def values_with_random_groups(case, k):
    """Return the (animals, slots) values, for a K that includes the groups."""
    x = np.column_stack([dummies(case.records["block"]), case.records["x"]])
    x = np.kron(np.eye(len(case.traits)), x)[case.observed]
    u = dense.blup(case.y, x, case.z, np.kron(case.genetic, k), case.r(case.residual), pev=False).u
    return u.reshape(-1, len(k)).T


@pytest.mark.parametrize("kind", KINDS)
def test_random_groups_add_qq_to_a(kind):
    case = explicit(kind)
    expected = values_with_random_groups(case, case.a + case.q @ case.q.T)
    for solver in SOLVERS:
        case.assert_values(case.model(random_groups=True).blup(case.variances, solver=solver, **QUICK), expected)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("kind", "traits", "genetic"),
    [
        ("pig", 1, [[0]]),
        ("pig", 2, [[0, 0], [0, 0]]),
        ("pig", 2, [[500, 0], [0, 0]]),
        ("pig", 2, [[400, -20], [-20, 1]]),
        ("beef", 1, [[4, 2], [2, 1]]),
    ],
)
def test_fixed_groups_outlast_a_singular_g0(solver, kind, traits, genetic):
    case = explicit(kind, traits, genetic)
    fit = case.model().blup(case.variances, solver=solver, **QUICK)
    assert fit.converged
    case.assert_values(fit, case.breeding_values(fit.fixef()))


@pytest.mark.parametrize("solver", SOLVERS)
def test_weights_by_trait(solver):
    case = explicit("beef")
    weights = np.random.default_rng(0).lognormal(0, 1, (len(case.traits), len(case.records)))
    case.records = case.records.with_columns(pl.Series(f"w{t}", values) for t, values in enumerate(weights))
    fit = case.model(weights=["w0", "w1", "w2"]).blup(case.variances, solver=solver, threads=2, **QUICK)
    case.assert_values(fit, case.breeding_values(fit.fixef(), weights=weights.ravel()))


@pytest.mark.parametrize("traits", [1, 2])
def test_reml_with_fixed_groups(traits):
    case = explicit("pig", traits)
    model = case.model()
    exact = model.fit(solver="direct", **QUICK)
    x, components = case.x(exact.fixef())[:, case.preferred(exact.fixef())], case.components()
    expected = dense.reml(case.y, x, components, case.variances).theta
    se = column(exact.varcorr(), "se")
    assert (abs(theta(exact) - expected) < 1e-3 * se).all()
    assert exact.loglik == pytest.approx(dense.loglik(case.y, x, components, expected), abs=1e-5)
    assert (abs(theta(model.fit(solver="pcg", **QUICK)) - expected) < 0.5 * se).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_minque_with_fixed_groups(solver):
    case = explicit("pig", 1)
    model = case.model()
    x = case.x(model.blup(case.variances, **QUICK).fixef())
    system = model.minque_system(case.variances, solver=solver, traces="exact")
    s, q = dense.minque_system(case.y, x, case.components(), case.variances)
    assert_allclose(system.S, s, rtol=1e-4)
    assert_allclose(system.q, q, rtol=1e-4)


@pytest.mark.parametrize("random_groups", [False, True])
def test_single_step_with_groups(random_groups):
    made = mme.simulate(300, traits=2, markers=400, genotyped=60)
    pedigree = with_groups(made.pedigree, 7)
    records = made.records.with_columns(block=pl.col("hys") % 3, x="age")
    effects = {"groups(id)": dummies(records["id"], pedigree["id"])}
    genetic, residual = np.array([[30.0, 15], [15, 30]]), np.array([[70.0, 14], [14, 70]])
    case = Explicit(records, pedigree, ("y1", "y2"), effects, "(1|single_step(id))", genetic, residual)
    options = {"genotypes": made.genotypes, "tuning": False}

    # G is the genotyped animals' block of H without groups, before it is blended with A₂₂.
    plain = mme.Model("y1 ~ (1|single_step(id))", records, pedigree=without_groups(pedigree), **options)
    term = plain._layout.terms[0]
    order = np.argsort(term.levels.cast(str).cast(int).to_numpy())
    genotyped = term.levels.cast(str).cast(int).to_numpy()[term.structure.genotyped_part.genotyped] - 1
    block = np.ix_(genotyped, genotyped)
    g = (term.structure.times(np.eye(300))[np.ix_(order, order)][block] - 0.05 * case.a[block]) / 0.95
    a = case.a + random_groups * case.q @ case.q.T
    h_inverse = np.linalg.inv(a)
    h_inverse[block] += np.linalg.inv(0.95 * g + 0.05 * a[block]) - np.linalg.inv(a[block])
    h = np.linalg.inv(h_inverse)

    model = case.model(random_groups=random_groups, **options)
    for solver, threads in (("direct", 1), ("pcg", 1), ("pcg", 3)):
        fit = model.blup(case.variances, solver=solver, threads=threads, **QUICK)
        case.assert_values(
            fit, values_with_random_groups(case, h) if random_groups else case.breeding_values(fit.fixef(), h)
        )
        assert solver == "direct" or fit.info["solver_iterations"] < 150
