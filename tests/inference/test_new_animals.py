"""New animals' values and reliabilities against one dense evaluation of the old and the new animals together."""

import pickle
from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.results import new_animals
from tests.helpers import column, dummies, relationship, tabular
from tests.relationship.genomic.dense import G0, GAMMA, R0, dosages, evaluated, single_step

TERM = "single_step(id)"


@dataclass
class Herd:
    """The new animals are 301 to 310. All but the last three have genotyped parents."""

    records: pl.DataFrame
    pedigree: pl.DataFrame  # of the old animals
    new_pedigree: pl.DataFrame
    old: tuple
    new: tuple

    @property
    def options(self):
        return {"pedigree": self.pedigree, "genotypes": self.old, "qc": False}

    @property
    def records_of_genotyped(self):
        return self.records.filter(pl.col("id").is_in(self.old[0]))


@pytest.fixture(scope="module")
def herd():
    made = mme.simulate(300, seed=2, traits=2, lactations=2, markers=402, genotyped=121)
    ids, values = dosages(made, 200, gaps=0.02)
    others = np.setdiff1d(np.arange(1, 301), ids)
    parents = [(ids[i], ids[-i - 1]) for i in range(5)] + [(301, 302), (306, 301)]  # the last is inbred
    parents += [(ids[7], others[-1]), (ids[8], 0), (308, others[-2])]
    rng, calls = np.random.default_rng(0), dict(zip(ids, np.nan_to_num(values, nan=1), strict=True))
    for animal, pair in enumerate(parents, 301):
        chances = [calls.get(parent, np.nanmean(values, axis=0)) / 2 for parent in pair]
        calls[animal] = (rng.random(np.shape(chances)) < chances).sum(axis=0).astype(float)
    new_ids = np.arange(301, 311)
    new_pedigree = pl.DataFrame(np.column_stack([new_ids, parents]), ["id", "sire", "dam"])
    new = new_ids, np.array([calls[animal] for animal in new_ids])
    return Herd(
        made.records, made.pedigree.select("id", "sire", "dam").cast(pl.Int64), new_pedigree, (ids, values), new
    )


def joint_g(herd, a=None):
    """Return G of the old and the new animals, at the old ones' frequencies; with A, tuned as theirs is and blended."""
    p = np.nanmean(herd.old[1], axis=0) / 2
    m = np.nan_to_num(np.vstack([herd.old[1], herd.new[1]]) - 2 * p)
    g = m @ m.T / (2 * p @ (1 - p))
    if a is None:
        return g
    count = len(herd.old[0])
    old_g, old_a, off = g[:count, :count], a[:count, :count], ~np.eye(count, dtype=bool)
    slope = (np.diag(old_a).mean() - old_a[off].mean()) / (np.diag(old_g).mean() - old_g[off].mean())
    return 0.95 * (old_a[off].mean() + slope * (g - old_g[off].mean())) + 0.05 * a


def joint_h(herd, extra=0.0):
    a = relationship(pl.concat([herd.pedigree, herd.new_pedigree])) + extra
    rows = np.append(herd.old[0], herd.new[0]) - 1
    return single_step(a, rows, joint_g(herd, a[np.ix_(rows, rows)]))


def joint(records, levels, k, traits, groups=None, base=None, reported=None):
    """Return the last ten levels' values and reliabilities, from the mixed model equations with fixed `groups`.

    Reliabilities are against the mean with the weights `base`, and values against that with `reported`.
    """
    y = records.select(f"y{t + 1}" for t in range(traits)).to_numpy().ravel()
    seen, eye = ~np.isnan(y), np.eye(traits)
    groups = np.empty((len(k), 0)) if groups is None else groups
    animals, herds = dummies(records["id"], levels), dummies(records["hys"])
    values, vectors = np.linalg.eigh(k)
    root = vectors * np.sqrt(values.clip(0))
    w = np.kron(np.column_stack([np.ones(len(records)), records["age"], herds, animals @ groups, animals @ root]), eye)
    r = np.kron(np.eye(len(records)), R0[:traits, :traits])[np.ix_(seen, seen)]
    weighted = np.linalg.solve(r, w[seen]).T
    is_herd, is_animal = np.zeros((2, w.shape[1] // traits))
    is_herd[2 : 2 + herds.shape[1]], is_animal[-len(k) :] = 1, 1
    prior = np.kron(np.diag(is_herd), eye / 40) + np.kron(np.diag(is_animal), np.linalg.inv(G0[:traits, :traits]))
    inverse = np.linalg.pinv(weighted @ w[seen] + prior, 1e-12, hermitian=True)

    def functions(weights):
        contrasts = np.eye(len(k))[-10:] - (0 if weights is None else weights)
        rows = np.hstack([np.zeros((10, 2 + herds.shape[1])), contrasts @ groups, contrasts @ root])
        return np.kron(rows, eye), np.kron(np.diag(contrasts @ k @ contrasts.T), np.diag(G0)[:traits])

    rows, variances = functions(base)
    return functions(reported)[0] @ inverse @ weighted @ y[seen], 1 - np.diag(rows @ inverse @ rows.T) / variances


def assert_predicts(table, expected, tolerance=1e-6):
    assert_allclose(column(table), expected[0], atol=10 * tolerance)
    assert_allclose(column(table, "reliability"), expected[1].clip(0), atol=tolerance)


@pytest.mark.parametrize(("traits", "solver"), [(1, "direct"), (2, "direct"), (1, "pcg")])
def test_gblup(herd, traits, solver):
    fit = evaluated(herd.records, "geno(id)", traits, genotypes=herd.old, qc=False, solver=solver)
    expected = joint(herd.records_of_genotyped, np.append(herd.old[0], herd.new[0]), joint_g(herd), traits)
    assert_predicts(fit.predict_genotypes(herd.new), expected, 1e-6 if solver == "direct" else 1e-4)
    with pytest.warns(mme.MMEWarning, match="no polygenic part"):
        assert fit.predict_genotypes(herd.new, pedigree=herd.new_pedigree, reliability="none")[
            "reliability"
        ].has_nulls()


@pytest.mark.parametrize("traits", [1, 2])
def test_single_step_is_the_joint_run_where_genotypes_tell_nothing_of_other_recorded_animals(herd, traits):
    fit = evaluated(herd.records_of_genotyped, TERM, traits, **herd.options)
    expected = joint(herd.records_of_genotyped, np.arange(1, 311), joint_h(herd), traits)
    assert_predicts(fit.predict_genotypes(herd.new, pedigree=herd.new_pedigree.reverse()), expected)
    whole = pl.concat([herd.new_pedigree, herd.pedigree])
    assert_predicts(fit.predict_genotypes(herd.new, pedigree=whole), expected)


def test_single_step_with_records_of_other_animals(herd):
    fit = evaluated(herd.records, TERM, 1, **herd.options)
    table = fit.predict_genotypes(herd.new, pedigree=herd.new_pedigree)
    rows = np.append(herd.old[0], herd.new[0][:7]) - 1  # the animals with genotyped parents, alone
    a = relationship(pl.concat([herd.pedigree, herd.new_pedigree]))
    everyone = np.append(herd.old[0], herd.new[0]) - 1
    g = joint_g(herd, a[np.ix_(everyone, everyone)])
    values, reliabilities = joint(herd.records, np.arange(1, 311), single_step(a, rows, g[:-3, :-3]), 1)
    assert_predicts(table[:7], (values[:7], reliabilities[:7]))

    # The others learn of their ungenotyped parents only through the genotyped animals.
    old = herd.old[0] - 1
    regressions = np.zeros((310, len(g)))
    regressions[:300, :-10] = a[:300, old] @ np.linalg.inv(a[np.ix_(old, old)])
    regressions[300:, -10:] = np.eye(10)
    k = regressions @ g @ regressions.T
    k[:300, :300] = single_step(a[:300, :300], old, g[:-10, :-10])
    assert_predicts(table, joint(herd.records, np.arange(1, 311), k, 1))

    own = fit.ranef(TERM)[herd.old[0] - 1]
    again = fit.predict_genotypes(herd.old, pedigree=herd.pedigree)
    assert_predicts(again, (column(own), column(own, "reliability")))


def test_without_a_pedigree_an_animal_has_the_mean_polygenic_part(herd):
    fit = evaluated(herd.records_of_genotyped, TERM, 1, **herd.options)
    a22 = relationship(herd.pedigree)[np.ix_(herd.old[0] - 1, herd.old[0] - 1)]
    means = np.tile(a22.mean(axis=0), (10, 1))
    a = np.block([[a22, means.T], [means, a22.mean() + (np.diag(a22).mean() - a22.mean()) * np.eye(10)]])
    expected = joint(herd.records_of_genotyped, np.append(herd.old[0], herd.new[0]), joint_g(herd, a), 1)
    assert_predicts(fit.predict_genotypes(herd.new), expected)
    with pytest.warns(mme.MMEWarning, match="lacks 9 new animals"):
        table = fit.predict_genotypes(herd.new, pedigree=herd.new_pedigree[:1])
    assert_predicts(table[1:], (expected[0][1:], expected[1][1:]))
    with pytest.raises(mme.InputError, match="No new animal"):
        fit.predict_genotypes(herd.new, pedigree=herd.pedigree)


def grouped(pedigree):
    """Return a pedigree with its unknown parents in three groups, and Q."""
    shares, rows = {f"G{group}": np.eye(3)[group] for group in range(3)}, []
    for animal, *parents in pedigree.rows():
        names = [str(parent or f"G{(animal + role) % 3}") for role, parent in enumerate(parents)]
        shares[str(animal)] = (shares[names[0]] + shares[names[1]]) / 2
        rows.append((str(animal), *names))
    return pl.DataFrame(rows, ["id", "sire", "dam"], orient="row"), np.array(list(shares.values())[3:])


@pytest.mark.parametrize("kind", ["fixed", "random", "base"])
def test_groups_and_bases(herd, kind):
    pedigree, q = grouped(pl.concat([herd.pedigree, herd.new_pedigree]))
    records, levels = herd.records_of_genotyped, np.arange(1, 311)
    options = herd.options | {"pedigree": pedigree[:300], "groups": "G", "random_groups": kind == "random"}
    if kind == "random":
        expected = joint(records, levels, joint_h(herd, q @ q.T), 1)
    else:
        members = herd.old[0][:40] if kind == "base" else records.drop_nulls("y1")["id"].unique().to_numpy()
        weights = np.isin(levels, members) / len(members)
        expected = joint(records, levels, joint_h(herd), 1, q, weights, weights)
        options |= {"base": members.tolist()} if kind == "base" else {}
    fit = evaluated(records, TERM, 1, **options)
    table = fit.predict_genotypes(herd.new, pedigree=pedigree[300:])
    if kind == "fixed":
        table = table.with_columns(pl.col("estimate") - column(fit.ranef(TERM)) @ weights[:300])
    assert_predicts(table, expected)
    sampled = fit.predict_genotypes(herd.new, pedigree=pedigree[300:], reliability="approximate")
    assert_allclose(column(sampled, "reliability"), expected[1].clip(0), atol=0.08)
    with pytest.warns(mme.MMEWarning, match="1 unknown parent in none of the fit's groups"):
        fit.predict_genotypes(herd.new, pedigree=herd.new_pedigree, reliability="none")


@pytest.mark.parametrize(("model", "j_factor"), [("altered", False), ("altered", True), ("qp", True)])
def test_groups_that_give_way_to_genotypes(herd, model, j_factor):
    pedigree, q = grouped(pl.concat([herd.pedigree, herd.new_pedigree[:7]]))
    options = {"pedigree": pedigree[:300], "groups": "G", "group_model": model, "j_factor": j_factor}
    fit = evaluated(herd.records, TERM, 1, **herd.options | options, base=list(range(150, 200)))

    a, everyone = relationship(pl.concat([herd.pedigree, herd.new_pedigree])), np.append(herd.old[0], herd.new[0]) - 1
    rows, q = everyone[:-3], np.pad(q, ((0, 3), (0, 0)))
    imputation = a[:, rows] @ np.linalg.inv(a[np.ix_(rows, rows)])
    covariates = q - imputation @ q[rows] * (model == "altered")
    covariates = np.column_stack([covariates, -imputation.sum(axis=1) * j_factor])
    h = single_step(a, rows, joint_g(herd, a[np.ix_(everyone, everyone)])[:-3, :-3])
    weights = np.isin(np.arange(1, 311), np.arange(150, 200)) / 50
    values, reliabilities = joint(herd.records, np.arange(1, 311), h, 1, covariates, weights, weights)
    table = fit.predict_genotypes((herd.new[0][:7], herd.new[1][:7]), pedigree=pedigree[300:])
    assert_predicts(table, (values[:7], reliabilities[:7]))


def test_metafounders(herd):
    pedigree, _ = grouped(pl.concat([herd.pedigree, herd.new_pedigree]))
    names = ["G0", "G1", "G2"]
    options = {"pedigree": pedigree[:300], "groups": "G", "metafounders": (names, GAMMA)}
    fit = evaluated(herd.records_of_genotyped, TERM, 1, **herd.options | options)
    levels = [*names, *pedigree["id"]]
    a = tabular([[levels.index(parent) for parent in parents] for _, *parents in pedigree.rows()], GAMMA)[3:, 3:]
    calls = np.vstack([herd.old[1], herd.new[1]])
    m = np.where(np.isnan(calls), np.nanmean(herd.old[1], axis=0), calls) - 1
    rows = np.append(herd.old[0], herd.new[0]) - 1
    h = single_step(a, rows, 0.95 * m @ m.T / (m.shape[1] / 2) + 0.05 * a[np.ix_(rows, rows)])
    is_recorded = np.isin(np.arange(1, 311), herd.records_of_genotyped["id"])
    expected = joint(herd.records_of_genotyped, np.arange(1, 311), h, 1, base=is_recorded / is_recorded.sum())
    assert_predicts(fit.predict_genotypes(herd.new, pedigree=pedigree[300:]), expected)


@pytest.mark.parametrize("term", ["geno(id)", TERM])
@pytest.mark.parametrize("form", ["inverse", "markers", "apy"])
def test_every_form_with_weights_frequencies_and_a_ridge(herd, term, form, monkeypatch):
    monkeypatch.setattr(new_animals, "samples_for", lambda equations: 96)
    count = herd.old[1].shape[1]
    rng = np.random.default_rng(1)
    weights, p = rng.exponential(size=count) * (np.arange(count) > 5), rng.uniform(0.4, 0.6, count)
    weights /= weights.mean()
    calls = np.vstack([herd.old[1], herd.new[1]])
    m = np.where(np.isnan(calls), np.nanmean(herd.old[1], axis=0), calls) - 2 * p
    g, ids = m * weights @ m.T / (2 * p @ (1 - p)), np.append(herd.old[0], herd.new[0])
    if term == TERM:
        g = 0.95 * g + 0.05 * relationship(pl.concat([herd.pedigree, herd.new_pedigree]))[np.ix_(ids - 1, ids - 1)]
    g += 0.1 * np.eye(len(g))
    options = {"marker_weights": weights, "frequencies": p, "ridge": 0.1, "tuning": False, "genomic": form}
    if form == "apy":
        options["core"] = herd.old[0][:70].tolist()
        through_core = g[:, :70] @ np.linalg.solve(g[:70, :70], g[:70])
        g = through_core + np.diag(np.diag(g - through_core))
    fit = evaluated(herd.records_of_genotyped, term, 1, **herd.options, **options, reliability="none")
    values, reliabilities = joint(herd.records_of_genotyped, ids, g, 1)
    method = "approximate" if form == "apy" else "exact"
    table = fit.predict_genotypes(herd.new, pedigree=herd.new_pedigree, reliability=method)
    assert_allclose(column(table), values, atol=1e-3)
    errors = column(table, "reliability") - reliabilities
    assert np.sqrt(np.mean(errors**2)) < (0.04 if form == "apy" else 1e-4)  # 96 samples leave about 0.03


@pytest.mark.parametrize("term", ["geno(id)", TERM])
def test_sampled_reliabilities(herd, term):
    fit = evaluated(herd.records, term, 2, **herd.options)
    exact = column(fit.predict_genotypes(herd.old), "reliability")
    with pytest.warns(mme.MMEWarning, match="reliabilities are approximate"):
        errors = column(fit.predict_genotypes(herd.old, reliability="approximate"), "reliability") - exact
    assert abs(errors.mean()) < 0.01 and errors.std() < 0.025


def test_a_folder_without_genotypes(herd, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = evaluated(herd.records, TERM, 2, **herd.options, base=[1, 2, 3], out="lean", save_genotypes=False, gwas=True)
    pl.DataFrame(herd.new[1]).insert_column(0, pl.Series("id", herd.new[0])).write_csv("new.csv")
    herd.new_pedigree.write_csv("parents.csv")
    assert not any("calls" in name for name in np.load("lean/model-arrays.npz"))

    outcome = run("predict", "lean", "new.csv", "--pedigree", "parents.csv", "--out", "new")
    assert outcome.status == 0 and "saved without its genotypes" in outcome.err
    expected = fit.predict_genotypes(herd.new, pedigree=herd.new_pedigree)
    assert_allclose(column(pl.read_csv("new/predicted.csv")), column(expected), atol=1e-9)
    mme.load("lean").save("again", "parquet")
    for lean in (mme.load("again"), pickle.loads(pickle.dumps(mme.load("lean")))):
        assert_allclose(column(lean.predict_genotypes(herd.new)), column(fit.predict_genotypes(herd.new)), atol=1e-9)
        assert_allclose(lean.fitted(), fit.fitted())
        assert lean.gwas().height == fit.gwas().height
    assert "Marker tests" in lean.report()
    for refused in (lambda: lean.contrast("age"), lambda: lean.index("y1 + y2"), lean.vcov):
        with pytest.raises(mme.InputError, match="saved without the genotypes"):
            refused()
    assert "saved without its genotypes" in run("predict", "lean", "new.csv", "--reliability", "exact").err
