"""A small series of trials, and its covariance matrices by the textbook."""

from functools import cache

import numpy as np
import polars as pl

from tests.helpers import relationship

FIELD = "ar1(row):ar1(col)"
SITES = ("A", "B", "C", "D", "E")
LINES, FOUNDERS, ROWS, COLUMNS = 20, 6, 8, 6


def ar1(correlation, positions):
    positions = np.asarray(positions)
    return correlation ** np.abs(np.subtract.outer(positions, positions))


def same(values):
    return np.equal.outer(np.asarray(values), np.asarray(values)) * 1.0


@cache
def pedigree():
    rng = np.random.default_rng(0)
    parents = [(0, 0)] * FOUNDERS + [
        rng.choice(np.arange(1, line), 2, False) for line in range(FOUNDERS + 1, LINES + 1)
    ]
    sire, dam = np.transpose(parents)
    return pl.DataFrame({"id": np.arange(1, LINES + 1), "sire": sire, "dam": dam})


@cache
def additive():
    return relationship(pedigree())


@cache
def dosages():
    """Fewer markers than lines, so that G is singular."""
    return np.random.default_rng(1).binomial(2, 0.5, (LINES, 14))


@cache
def records(seed=0):
    """Shuffled plots, some lost and with a whole row missing at one site. Line 1 has none, and `z` lacks some."""
    rng = np.random.default_rng(seed)
    site, row, col = np.indices((len(SITES), ROWS, COLUMNS)).reshape(3, -1)
    line = rng.integers(1, LINES, len(site))
    between_sites = np.outer([1, 1.2, 0.8, 1.1, 0.6], [1, 1.2, 0.8, 1.1, 0.6]) + np.diag([0.3, 0.5, 0.4, 0.3, 0.6])
    genetic = between_sites[np.ix_(site, site)] * additive()[np.ix_(line, line)]
    v = genetic + same(site) * ar1(0.7, row) * ar1(0.5, col) + 0.4 * np.eye(len(site))
    first, second, third = (np.linalg.cholesky(v) @ rng.normal(size=(len(site), 3))).T
    table = pl.DataFrame(
        {
            "site": np.array(SITES)[site],
            "year": np.array([2001, 2002, 2004, 2005, 2008])[site],
            "row": row + 1,
            "col": col + 11,
            "line": line + 1,
            "w": rng.uniform(0.5, 2, len(site)),
            "y": 10 + site + first,
            "z": np.where(rng.random(len(site)) < 0.2, np.nan, 0.6 * first + second),
            "t": 0.7 * first + third,
        },
        nan_to_null=True,
    )
    kept = (rng.random(len(site)) < 0.85) & ~((site == 1) & (row == 3))
    return table.filter(kept).sample(fraction=1, shuffle=True, seed=seed)
