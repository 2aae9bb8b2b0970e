"""What tests in several folders share. The matrices are built by the textbook, with no code of mme's."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import polars as pl

import mme

ROOT = Path(__file__).parent.parent
DATA = Path(__file__).parent / "data"
FAULTS = DATA / "faults"
ANIMAL = "y1 ~ C(lact) + age + (1|hys) + (1|id) + (1|ped(id))"
VARIANCES = {"hys": 50.0, "id": 15.0, "ped(id)": 30.0, "residual": 55.0}


def reference_answers(name):
    """Return a JSON file of the reference data, for a test's parameters. Without the data there are none."""
    folder = os.environ.get("MME_REFERENCE_DATA")
    return json.loads(Path(folder, name).read_text()) if folder else []


def dummies(values, levels=None):
    values = np.asarray(values)
    return (values[:, None] == (np.unique(values) if levels is None else np.asarray(levels))) * 1.0


def tabular(parents, gamma=()):
    """A by the tabular method, for metafounders with the matrix Γ and then the animals, with parents first.

    `parents` holds each animal's two as places in A, with -1 for one that is related to nobody.
    """
    count, size = len(gamma), len(gamma) + len(parents)
    a = np.zeros((size + 1, size + 1))
    a[:count, :count] = gamma
    for i, (sire, dam) in enumerate(parents, count):
        a[i, :i] = a[:i, i] = (a[sire, :i] + a[dam, :i]) / 2
        a[i, i] = 1 + a[sire, dam] / 2
    return a[:-1, :-1]


def relationship(pedigree):
    """A in the order of the rows, for IDs that are greater than their parents', with 0 for unknown."""
    rows = sorted(pedigree.select("id", "sire", "dam").rows())
    place_of = {0: -1} | {row[0]: place for place, row in enumerate(rows)}
    a = tabular([(place_of[sire], place_of[dam]) for _, sire, dam in rows])
    order = [place_of[animal] for animal in pedigree["id"]]
    return a[np.ix_(order, order)]


def with_groups(pedigree, of_sires, of_dams=None):
    """Put the label of a group, as a Polars expression gives it, for each parent that is 0."""
    labels = {"sire": of_sires, "dam": of_sires if of_dams is None else of_dams}
    return pedigree.with_columns(
        pl.when(pl.col(role).cast(str) == "0").then(label).otherwise(pl.col(role).cast(str)).alias(role)
        for role, label in labels.items()
    )


def gene_shares(grouped):
    """Q: each animal's shares of the groups in their sorted order, for a pedigree from `with_groups`."""
    rows = grouped.select("id", "sire", "dam").cast(pl.String)
    groups = sorted({*rows["sire"], *rows["dam"]} - set(rows["id"]))
    shares = dict(zip(groups, np.eye(len(groups)), strict=True))
    for animal, sire, dam in rows.rows():
        shares[animal] = (shares[sire] + shares[dam]) / 2
    return np.array([shares[animal] for animal in rows["id"]])


def dominance(pedigree, a):
    """D by Cockerham's formula, for the IDs 1 to n."""
    sire, dam = pedigree["sire"].to_numpy(), pedigree["dam"].to_numpy()
    a = np.pad(a, (1, 0))
    d = (a[sire][:, sire] * a[dam][:, dam] + a[sire][:, dam] * a[dam][:, sire]) / 4
    np.fill_diagonal(d, 1)
    return d


def animal_matrices(herd):
    """Return y, X, the Z's and the K's of ANIMAL."""
    records = herd.records
    x = np.column_stack([np.ones(len(records)), dummies(records["lact"])[:, 1:], records["age"]])
    z = [dummies(records["hys"]), dummies(records["id"]), dummies(records["id"], herd.pedigree["id"])]
    return records["y1"].to_numpy(), x, z, [np.eye(z[0].shape[1]), np.eye(z[1].shape[1]), relationship(herd.pedigree)]


def components(z, k):
    return [zi @ ki @ zi.T for zi, ki in zip(z, k, strict=True)] + [np.eye(len(z[0]))]


def projection(x, v):
    """Q = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻X'V⁻¹."""
    inverse = np.linalg.inv(v)
    return inverse - inverse @ x @ np.linalg.pinv(x.T @ inverse @ x, 1e-11) @ x.T @ inverse


def loglik(y, x, v, restricted=True):
    """As lme4 defines it, for an X of full rank."""
    of_x = np.linalg.slogdet(x.T @ np.linalg.solve(v, x))[1] - x.shape[1] * np.log(2 * np.pi)
    total = len(y) * np.log(2 * np.pi) + np.linalg.slogdet(v)[1] + y @ projection(x, v) @ y
    return -(total + restricted * of_x) / 2


def notes(fit):
    return "\n".join(fit.info["warnings"])


def copies(fit, folder):
    """Return a fit after saving and loading, and after pickling."""
    fit.save(folder)
    return mme.load(folder), pickle.loads(pickle.dumps(fit))


def assert_result_or_error(attempt):
    """Whatever the input, no exception but mme's own may come of it."""
    try:
        assert attempt() is not None
    except mme.MMEError as error:
        assert str(error)


def theta(fit):
    return np.array(list(fit.variances.values()))


def column(table, name="estimate"):
    return np.asarray(table[name].to_numpy(), float)


def deficient_design(seed):
    """Return records and a fixed part with nesting, empty cells, disconnected parts and dependent covariates."""
    rng = np.random.default_rng(seed)
    n = 70
    a = rng.integers(0, 8, n)
    b = rng.integers(0, 3, n) + 3 * (a >= 4) * (seed % 2)
    x = rng.normal(size=n).round(2)
    records = pl.DataFrame(
        {
            "a": a,
            "b": b,
            "top": a // 3,
            "c": rng.integers(0, 3, n),
            "x": x,
            "level": rng.normal(size=8).round(1)[a],
            "twice": 2 * x + 1,
            "g": (g := rng.integers(0, 9, n)),
            "y": rng.normal(size=n) + 1.5 * rng.normal(size=9)[g] + a / 2,
        }
    )
    terms = ["C(a)", "C(b)", "C(top)", "C(c)", "C(b):C(c)", "C(a):C(c)", "x", "level", "twice", "C(top):x", "C(a):x"]
    chosen = rng.choice(terms, rng.integers(2, 6), replace=False).tolist()
    return records, " + ".join(["0"] * (seed % 5 == 4) + chosen)


def design_matrix(records, fixed):
    """Return X in the rows of a fixef() table, from the names alone."""
    columns = []
    for term, level in fixed.select("term", "level").rows():
        values, levels = np.ones(len(records)), iter((level or "").split(":"))
        for part in term.split(":") if term != "Intercept" else ():
            variable = records[part.removeprefix("C(").removesuffix(")")]
            if part.startswith("C("):
                variable = variable.cast(str) == next(levels)
            values = values * variable.to_numpy()
        columns.append(values)
    return np.column_stack(columns)


def calls(monkeypatch, owner, name):
    """Return a list that gets the arguments of each call of a function."""
    received, function = [], getattr(owner, name)

    def counted(*arguments, **keywords):
        received.append(arguments)
        return function(*arguments, **keywords)

    monkeypatch.setattr(owner, name, counted)
    return received
