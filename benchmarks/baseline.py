"""The plain ways from a simulated population's files to its results, which mme is timed against.

    python baseline.py blup|minque|reml scipy|cholmod|dense FOLDER OUTPUT

The model is y1 ~ C(hys) + age + (1|ped(id)), without inbreeding. BLUP is at the variances 30 and 70, and
the others start from 50 and 50. SciPy solves by conjugate gradients, and takes determinants from SuperLU.
Having no selected inverse, MINQUE takes its traces from differences of the determinant, and REML searches
the likelihood.
"""

import sys

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse import linalg


def indicator(columns, width):
    """Return a row for each code, with a 1 in that column; a negative code gives an empty row."""
    rows = np.flatnonzero(columns >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns[rows])), shape=(len(columns), width))


def relationship_inverse(pedigree):
    size = len(pedigree)
    parents = indicator(pedigree["sire"].to_numpy() - 1, size) + indicator(pedigree["dam"].to_numpy() - 1, size)
    deviations = sparse.eye_array(size) - parents / 2
    return deviations.T @ sparse.diags_array(4 / (4 - parents.sum(axis=1))) @ deviations


def factor(routine, lhs):
    """Return a solver and the log-determinant."""
    if routine == "scipy":
        lu = linalg.splu(lhs.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return lu.solve, np.log(lu.U.diagonal()).sum()
    from sksparse import cholmod

    if hasattr(cholmod, "cho_factor"):
        cholesky = cholmod.cho_factor(lhs.tocsc(), order="amd")
        return cholesky.solve, cholesky.logdet()
    cholesky = cholmod.cholesky(sparse.csc_matrix(lhs), ordering_method="amd")
    return cholesky.solve_A, cholesky.logdet()


def matrices(folder):
    """Return y, W = [X Z] and A⁻¹."""
    records, prior = pl.read_csv(f"{folder}/records.csv"), relationship_inverse(pl.read_csv(f"{folder}/pedigree.csv"))
    groups, group = np.unique(records["hys"], return_inverse=True)
    age = sparse.csr_array(records.select(pl.col("age") - pl.mean("age")).to_numpy())
    w = sparse.hstack([indicator(group, len(groups)), age, indicator(records["id"].to_numpy() - 1, prior.shape[0])])
    return records["y1"].to_numpy(), w, prior


def coefficients(w, prior, ratio):
    fixed = w.shape[1] - prior.shape[0]
    return (w.T @ w + sparse.block_diag([sparse.csr_array((fixed, fixed)), prior / ratio])).tocsr()


def sparse_result(task, routine, y, w, prior):
    if task == "blup":
        lhs = coefficients(w, prior, 30 / 70)
        if routine == "scipy":
            return linalg.cg(lhs, w.T @ y, rtol=1e-9, M=sparse.diags_array(1 / lhs.diagonal()))[0]
        return factor(routine, lhs)[0](w.T @ y)
    levels, y = prior.shape[0], y - y.mean()
    freedom = len(y) - w.shape[1] + levels

    def at(ratio):
        """Return log|V| + log|X'V⁻¹X|, and q, where the residual variance is 1."""
        solve, logdet = factor(routine, coefficients(w, prior, ratio))
        solution = solve(w.T @ y)
        u, errors = solution[-levels:], y - w @ solution
        return logdet + levels * np.log(ratio), np.array([u @ (prior @ u) / ratio**2, errors @ errors])

    if task == "reml":
        from scipy.optimize import minimize_scalar

        def deviance(ratio):
            logdet, q = at(ratio)
            return logdet + freedom * np.log(q @ [ratio, 1])

        ratio = minimize_scalar(deviance, bounds=(0.05, 2), options={"xatol": 1e-5}).x
        return np.array([ratio, 1]) * (at(ratio)[1] @ [ratio, 1]) / freedom
    theta, before = np.ones(2), 0
    while abs((ratio := theta[0] / theta[1]) - before) > 1e-5:
        step, before = 1e-3 * ratio, ratio
        (low, _), (middle, q), (high, _) = (at(ratio + k * step) for k in (-1, 0, 1))
        t, s = (high - low) / (2 * step), (2 * middle - high - low) / step**2
        theta = np.linalg.solve([[s, t - ratio * s], [t - ratio * s, freedom - ratio * (2 * t - ratio * s)]], q)
    return theta


def dense_result(task, y, w, prior):
    from mme import dense

    a, w = np.linalg.inv(prior.toarray()), w.tocsc()
    x, z = w[:, : -len(a)].toarray(), w[:, -len(a) :]
    if task == "blup":
        return dense.blup(y, x, z, 30 * a, 70 * np.eye(len(y)), pev=False).u
    components, theta, before = [z @ (z @ a).T, np.eye(len(y))], np.array([50.0, 50.0]), 0
    if task == "reml":
        return dense.reml(y, x, components, theta).theta
    while np.abs(theta - before).max() > 1e-3:
        theta, before = dense.minque(y, x, components, theta), theta
    return theta


if __name__ == "__main__":
    task, routine, folder, output = sys.argv[1:]
    result = (
        dense_result(task, *matrices(folder)) if routine == "dense" else sparse_result(task, routine, *matrices(folder))
    )
    pl.DataFrame({"estimate": result}).write_csv(f"{output}/{'random' if task == 'blup' else 'variances'}.csv")
