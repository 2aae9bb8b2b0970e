"""Each kind of term against a Z and a K that are built here, from the records and the definitions alone.

Other tests take Z and K from `mme.dense.matrices`, which reads them from the design under test.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import mme
from tests.helpers import column, dummies, gene_shares, relationship, with_groups
from tests.relationship.genomic.dense import genomic

ANIMALS, FOUNDERS, RECORDS = 40, 10, 90
IDS = np.arange(1, ANIMALS + 1)
GROUPS = ["G1", "G2", "G3"]


def simulated():
    """An inbred pedigree with some unknown parents, and records in no order. Odd IDs are males."""
    rng = np.random.default_rng(7)
    sire, dam = np.zeros((2, ANIMALS), int)
    for i in range(FOUNDERS, ANIMALS):
        sire[i] = rng.choice(IDS[:i:2]) if i % 7 else 0
        dam[i] = rng.choice(IDS[1:i:2])
    sire[-2], dam[-2] = sire[11], IDS[11]  # a sire on his daughter
    animal = rng.integers(FOUNDERS, ANIMALS, RECORDS)
    records = {
        "id": IDS[animal],
        "sire": sire[animal],
        "dam": dam[animal],
        "mgs": sire[dam[animal] - 1],
        "herd": rng.choice(list("abcde"), RECORDS),
        "season": rng.choice(["dry", "wet"], RECORDS),
        "x": rng.normal(size=RECORDS),
        "y": rng.normal(10, 2, RECORDS),
        "w": rng.normal(size=RECORDS),
    }
    return pl.DataFrame({"id": IDS, "sire": sire, "dam": dam}), pl.DataFrame(records)


PEDIGREE, DATA = simulated()
A = relationship(PEDIGREE)
Y = DATA["y"].to_numpy()
X = np.column_stack([np.ones(RECORDS), DATA["x"]])
G0 = np.array([[1.5, -0.4], [-0.4, 0.8]])
RESIDUAL = 2.0


@dataclass
class Term:
    levels: list
    k: np.ndarray
    z: list  # one for each slot
    g0: np.ndarray

    def components(self):
        pairs = zip(*np.triu_indices(len(self.z)), strict=True)
        products = {(a, b): self.z[a] @ self.k @ self.z[b].T for a, b in pairs}
        return [product if a == b else product + product.T for (a, b), product in products.items()]

    def predictions(self, y, x, r):
        """Return β, and u and its error variances as (slots, levels)."""
        z, g = np.hstack(self.z), np.kron(self.g0, self.k)
        inverse = np.linalg.inv(z @ g @ z.T + r)
        to_beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
        to_u = g @ z.T @ (inverse - inverse @ x @ to_beta)
        return to_beta @ y, (to_u @ y).reshape(len(self.z), -1), np.diag(g - to_u @ z @ g).reshape(len(self.z), -1)


def single(levels, k, z):
    return Term(list(levels), k, [z], G0[:1, :1])


def by_level(fit, levels, name="estimate", **slot):
    table = fit.ranef().filter(**slot) if slot else fit.ranef()
    values = dict(zip(table["level"].cast(str), column(table, name), strict=True))
    assert len(values) == len(table) == len(levels)
    return [values[str(level)] for level in levels]


def check(text, term, effects=("Intercept",), records=DATA, **options):
    """Compare the Vᵢ, and each level's prediction and error variance."""
    rows = DATA["y"].is_in(records["y"].implode()).to_numpy()
    term = Term(term.levels, term.k, [z[rows] for z in term.z], term.g0)
    model = mme.Model(f"y ~ x + ({text})", records, **options)
    assert_allclose(mme.dense.matrices(model)[2], [*term.components(), np.eye(rows.sum())], atol=1e-9)
    fit = model.blup([*term.g0[np.triu_indices(len(term.g0))], RESIDUAL])
    beta, u, pev = term.predictions(Y[rows], X[rows], RESIDUAL * np.eye(rows.sum()))
    assert_allclose(column(fit.fixef()), beta, atol=1e-8)
    for slot, effect in enumerate(effects):
        assert_allclose(by_level(fit, term.levels, effect=effect), u[slot], atol=1e-8)
        assert_allclose(by_level(fit, term.levels, "pev", effect=effect), pev[slot], atol=1e-8)


def test_plain():
    check("1|herd", single("abcde", np.eye(5), dummies(DATA["herd"])))


def test_interaction():
    cells = (DATA["herd"] + ":" + DATA["season"]).to_list()
    levels = sorted(set(cells))
    check("1|herd:season", single(levels, np.eye(len(levels)), dummies(cells, levels)))


def test_slopes():
    z = dummies(DATA["herd"])
    check("1 + x|herd", Term(list("abcde"), np.eye(5), [z, z * X[:, 1:]], G0), ["Intercept", "x"])


def test_pedigree():
    assert np.diag(A).max() > 1
    check("1|ped(id)", single(IDS, A, dummies(DATA["id"], IDS)), pedigree=PEDIGREE)


def test_maternal():
    z = [dummies(DATA["id"], IDS), dummies(DATA["dam"], IDS)]
    check("1|ped(id, dam)", Term(IDS, A, z, G0), ["id", "dam"], pedigree=PEDIGREE)


def test_sire_and_maternal_grandsire():
    z = dummies(DATA["sire"], IDS) + 0.5 * dummies(DATA["mgs"], IDS)
    assert z.max() == 1.5  # where the sire is also the maternal grandsire
    check("1|ped(sire + 0.5*mgs)", single(IDS, A, z), records=DATA.filter(pl.col("sire") > 0), pedigree=PEDIGREE)


def grouped():
    """Return the pedigree with a group for each unknown parent, and Q: each animal's shares of the groups."""
    pedigree = with_groups(PEDIGREE, pl.format("G{}", pl.col("id") % 3 + 1), pl.format("G{}", pl.col("id") % 2 + 1))
    return pedigree, gene_shares(pedigree)


def test_fixed_groups():
    pedigree, q = grouped()
    z = dummies(DATA["id"], IDS)
    term = single(IDS, A, z)
    model = mme.Model("y ~ x + (1|ped(id))", DATA, pedigree=pedigree, groups="G")
    _, x, components = mme.dense.matrices(model)
    assert_allclose(x, np.hstack([X, z @ q]), atol=1e-12)
    assert_allclose(components[0], term.components()[0], atol=1e-12)
    fit = model.blup([G0[0, 0], RESIDUAL])
    beta, u, _ = term.predictions(Y, np.hstack([X, z @ q[:, 1:]]), RESIDUAL * np.eye(RECORDS))  # G1 is set to zero
    assert_allclose(column(fit.fixef()), np.insert(beta, 2, 0), atol=1e-8)
    assert_allclose(by_level(fit, IDS), u[0] + q[:, 1:] @ beta[2:], atol=1e-8)


def test_random_groups():
    pedigree, q = grouped()
    k = np.block([[np.eye(len(GROUPS)), q.T], [q, A + q @ q.T]])  # of g and u + Qg
    levels = [*GROUPS, *map(str, IDS)]
    z = dummies(DATA["id"].cast(str), levels)
    check("1|ped(id)", single(levels, k, z), pedigree=pedigree, groups="G", random_groups=True)


@pytest.mark.parametrize("form", ["matrix", "inverse"])
def test_given_covariance(form):
    levels = list("dbfaec")  # in no order, and f has no records
    k = 0.6 ** np.abs(np.subtract.outer(range(6), range(6))) + np.diag(np.arange(6) / 5)
    given = {"K": (levels, k if form == "matrix" else np.linalg.inv(k))}
    check("1|cov(herd, K)", single(levels, k, dummies(DATA["herd"], levels)), **{form: given})


def genotypes(animals, markers):
    """Return dosages, and VanRaden's G."""
    dosages = np.random.default_rng(3).binomial(2, 0.45, (animals, markers))
    return dosages, genomic(dosages)


@pytest.mark.parametrize("markers", [25, 120])
def test_genomic(markers):
    ids = IDS[::-1]
    dosages, g = genotypes(len(ids), markers)
    check("1|geno(id)", single(ids, g, dummies(DATA["id"], ids)), genotypes=(ids, dosages), qc=False)


def test_single_step():
    ids = IDS[:14:-2]
    dosages, g = genotypes(len(ids), 120)
    a22 = A[np.ix_(ids - 1, ids - 1)]
    off = ~np.eye(len(ids), dtype=bool)
    slope, shift = np.polyfit([np.diag(g).mean(), g[off].mean()], [np.diag(a22).mean(), a22[off].mean()], 1)
    blended = 0.95 * (shift + slope * g) + 0.05 * a22
    regression = A[:, ids - 1] @ np.linalg.inv(a22)
    h = A + regression @ (blended - a22) @ regression.T
    options = {"pedigree": PEDIGREE, "genotypes": (ids, dosages), "qc": False}
    check("1|single_step(id)", single(IDS, h, dummies(DATA["id"], IDS)), **options)


def test_several_traits():
    observed = np.column_stack([np.arange(RECORDS) % 5 > 0, np.arange(RECORDS) % 5 != 2])
    records = DATA.with_columns(
        pl.when(pl.Series(has)).then(pl.col(trait)).alias(trait) for trait, has in zip("yw", observed.T, strict=True)
    )
    record, trait = np.nonzero(observed)
    y = DATA.select("y", "w").to_numpy()[observed]
    x = block_diag(X, X)[trait * RECORDS + record]
    of_trait = [(trait == t)[:, None] for t in range(2)]
    genetic = Term(IDS, A, [dummies(DATA["id"], IDS)[record] * rows for rows in of_trait], G0)
    r0 = np.array([[2.0, 0.7], [0.7, 1.1]])
    residual = Term(range(RECORDS), np.eye(RECORDS), [np.eye(RECORDS)[record] * rows for rows in of_trait], r0)

    model = mme.Model("y + w ~ x + (1|ped(id))", records, pedigree=PEDIGREE)
    assert_allclose(mme.dense.matrices(model)[2], genetic.components() + residual.components(), atol=1e-12)
    fit = model.blup({"ped(id)": G0, "residual": r0})
    beta, u, pev = genetic.predictions(y, x, r0[np.ix_(trait, trait)] * np.equal.outer(record, record))
    assert_allclose(column(fit.fixef()), beta, atol=1e-8)
    for t, name in enumerate("yw"):
        assert_allclose(by_level(fit, IDS, trait=name), u[t], atol=1e-8)
        assert_allclose(by_level(fit, IDS, "pev", trait=name), pev[t], atol=1e-8)
