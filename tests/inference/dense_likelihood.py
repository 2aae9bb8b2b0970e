"""Small-sample inference from a dense V, as the papers write it, and a small trial to test it on."""

import numpy as np
import polars as pl
from scipy.optimize import minimize
from scipy.stats import chi2

from tests.helpers import dummies

FALL = chi2.ppf(0.95, 1) / 2  # of the log-likelihood, at the limits of an interval


def trial(seed, count=70):
    rng = np.random.default_rng(seed)
    g, a, x = rng.integers(0, 12, count), rng.integers(0, 4, count), rng.normal(size=count)
    y = 1.5 * rng.normal(size=12)[g] + rng.normal(size=12)[g] * x + a / 3 + rng.normal(size=count)
    return pl.DataFrame({"g": g, "a": a, "b": g % 2, "x": x, "y": y, "w": rng.uniform(0.5, 2, count)})


def dense(records):
    """Return y, X and the derivatives of V of `y ~ C(a) + x + (1 + x|g)` with weights."""
    x = np.column_stack([np.ones(len(records)), dummies(records["a"])[:, 1:], records["x"]])
    z = dummies(records["g"])
    slopes = z * records["x"].to_numpy()[:, None]
    derivatives = [z @ z.T, z @ slopes.T + slopes @ z.T, slopes @ slopes.T, np.diag(1 / records["w"].to_numpy())]
    return records["y"].to_numpy(), x, derivatives


def limits(table, name):
    return table.filter(name=name).select("lower", "upper").row(0)


def loglik(y, x, v, restricted=True):
    inverse = np.linalg.inv(v)
    information = x.T @ inverse @ x
    errors = y - x @ np.linalg.solve(information, x.T @ inverse @ y)
    logdet = np.linalg.slogdet(v)[1] + (np.linalg.slogdet(information)[1] if restricted else 0)
    return -(logdet + errors @ inverse @ errors + (len(y) - restricted * x.shape[1]) * np.log(2 * np.pi)) / 2


def highest(function, start):
    return -minimize(lambda free: -function(free), start, method="BFGS", options={"gtol": 1e-6}).fun


def kenward_roger(y, x, v, derivatives, functions):
    """Return the adjusted covariance of β̂, and the F and denominator degrees of freedom of functions·β = 0."""
    inverse = np.linalg.inv(v)
    phi = np.linalg.inv(x.T @ inverse @ x)
    projection = inverse - inverse @ x @ phi @ x.T @ inverse
    by_parameter = [projection @ derivative for derivative in derivatives]
    w = np.linalg.inv([[np.sum(a * b.T) / 2 for a in by_parameter] for b in by_parameter])
    moved = [derivative @ inverse @ x for derivative in derivatives]
    p = [-x.T @ inverse @ product for product in moved]
    pairs = list(np.ndindex(w.shape))
    adjusted = (
        phi + 2 * phi @ sum(w[i, j] * (moved[i].T @ inverse @ moved[j] - p[i] @ phi @ p[j]) for i, j in pairs) @ phi
    )

    q = len(functions)
    theta = functions.T @ np.linalg.solve(functions @ phi @ functions.T, functions)
    terms = [theta @ phi @ p_i @ phi for p_i in p]
    a1 = sum(w[i, j] * np.trace(terms[i]) * np.trace(terms[j]) for i, j in pairs)
    a2 = sum(w[i, j] * np.trace(terms[i] @ terms[j]) for i, j in pairs)
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = (value / (3 * q + 2 * (1 - g)) for value in (g, q - g, q + 2 - g))
    mean = 1 / (1 - a2 / q)
    variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
    estimates = functions @ phi @ x.T @ inverse @ y
    f = estimates @ np.linalg.solve(functions @ adjusted @ functions.T, estimates) / q
    return adjusted, f * df / (mean * (df - 2)), df
