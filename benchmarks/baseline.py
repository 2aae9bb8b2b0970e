"""The plain SciPy way from a simulated population's files to its breeding values, which mme is timed against.

    python baseline.py cg|cholmod FOLDER OUTPUT

The model is y1 ~ C(hys) + age + (1|ped(id)) at variances 30 and 70. Inbreeding is ignored.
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


def solve(solver, lhs, rhs):
    if solver == "cg":
        return linalg.cg(lhs, rhs, rtol=1e-9, M=sparse.diags_array(1 / lhs.diagonal()))[0]
    from sksparse import cholmod

    if hasattr(cholmod, "cho_factor"):
        return cholmod.cho_factor(lhs.tocsc(), order="amd").solve(rhs)
    return cholmod.cholesky(sparse.csc_matrix(lhs), ordering_method="amd").solve_A(rhs)


def equations(folder):
    records, prior = pl.read_csv(f"{folder}/records.csv"), relationship_inverse(pl.read_csv(f"{folder}/pedigree.csv"))
    groups, group = np.unique(records["hys"], return_inverse=True)
    age = sparse.csr_array(records.select(pl.col("age") - pl.mean("age")).to_numpy())
    w = sparse.hstack([indicator(group, len(groups)), age, indicator(records["id"].to_numpy() - 1, prior.shape[0])])
    lhs = w.T @ w + sparse.block_diag([sparse.csr_array((len(groups) + 1,) * 2), 70 / 30 * prior])
    return lhs.tocsr(), w.T @ records["y1"].to_numpy()


if __name__ == "__main__":
    solver, folder, output = sys.argv[1:]
    pl.DataFrame({"estimate": solve(solver, *equations(folder))}).write_csv(output)
