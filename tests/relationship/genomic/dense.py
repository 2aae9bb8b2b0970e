"""G, H and APY from their definitions, and one model of the `genes` herd both by V⁻¹ and by mme."""

import numpy as np

import mme
from tests.helpers import dummies, projection

G0, R0 = np.array([[30.0, 15], [15, 25]]), np.array([[70.0, 10], [10, 60]])
GAMMA = np.array([[0.7, 0.45, 0.3], [0.45, 0.6, 0.4], [0.3, 0.4, 0.9]])  # of three metafounders
UNCHECKED = {"qc": False}


def dosages(genes, markers=None, gaps=0.0):
    """Return IDs, and the calls at those of the first markers that vary. A share `gaps` of them is missing."""
    table = genes.genotypes.table()
    values = table.drop("id").to_numpy()[:, :markers].astype(float)
    values[np.random.default_rng(0).random(values.shape) < gaps] = np.nan
    return table["id"].to_numpy(), values[:, np.nanstd(values, axis=0) > 0]


def centred(values):
    """Return M and k of VanRaden's G = MM'/k."""
    p = np.nanmean(values, axis=0) / 2
    return np.nan_to_num(values - 2 * p), 2 * p @ (1 - p)


def genomic(values):
    m, k = centred(values)
    return m @ m.T / k


def tuned(g, a22):
    """G with the means of A₂₂, on the diagonal and off it."""
    off = ~np.eye(len(g), dtype=bool)
    slope = (np.diag(a22).mean() - a22[off].mean()) / (np.diag(g).mean() - g[off].mean())
    return a22[off].mean() + slope * (g - g[off].mean())


def blended(g, a22, blend=0.05, tuning=True):
    return (1 - blend) * (tuned(g, a22) if tuning else g) + blend * a22


def through_core(g, core):
    """APY's G, in which the other animals are related only through the core."""
    explained = g[:, core] @ np.linalg.solve(g[np.ix_(core, core)], g[core])
    return explained + np.diag(np.diag(g - explained))


def single_step(a, rows, g):
    """H, with G for these rows of A."""
    inverse = np.linalg.inv(a)
    inverse[np.ix_(rows, rows)] += np.linalg.inv(g) - np.linalg.inv(a[np.ix_(rows, rows)])
    return np.linalg.inv(inverse)


def textbook(records, levels, k, traits):
    """Return the BLUP, PEV and prior variances of `evaluated`'s term, whose covariance over the levels is K."""
    y = records.select(f"y{t + 1}" for t in range(traits)).to_numpy().ravel()
    seen = ~np.isnan(y)
    by_record = np.column_stack([np.ones(len(records)), records["age"]]), dummies(records["id"], levels)
    x, z, herds = (np.kron(matrix, np.eye(traits))[seen] for matrix in (*by_record, dummies(records["hys"])))
    g = np.kron(k, G0[:traits, :traits])
    r = np.kron(np.eye(len(records)), R0[:traits, :traits])[np.ix_(seen, seen)]
    zg = z @ g
    q = projection(x, zg @ z.T + 40 * herds @ herds.T + r)
    return zg.T @ (q @ y[seen]), np.diag(g - zg.T @ q @ zg), np.diag(g)


def evaluated(records, term, traits, **options):
    """Solve `age + (1|hys) + (1|term)` at G0 and R0, with a variance of 40 for each hys and trait."""
    variances = {"hys": 40 * np.eye(traits), term: G0[:traits, :traits], "residual": R0[:traits, :traits]}
    responses = " + ".join(["y1", "y2"][:traits])
    return mme.blup(f"{responses} ~ age + (1|hys) + (1|{term})", records, variances, threads=2, **options)
