"""Reliabilities with fixed groups: against the recorded animals, whichever group is set to zero."""

import numpy as np
import polars as pl
import pytest

import mme
from tests.helpers import column

FORMULA = "y ~ C(herd) + (1|ped(id))"


def lines(names, connected):
    """Two lines of 60 animals, each from its own group, and one animal of a third group without any record."""
    generator, rows = np.random.default_rng(1), []
    for line in range(2):
        for k in range(60):
            parents = [str(100 * line + 1 + generator.integers(5) + 5 * role) for role in range(2)]
            rows.append((str(100 * line + k + 1), *(parents if k >= 10 else [names[line]] * 2), line, k >= 10))
    rows.append(("999", names[2], "6", 0, False))
    animals = pl.DataFrame(rows, ["id", "sire", "dam", "line", "recorded"], orient="row")
    herd = pl.int_range(pl.len()) % 2 + (0 if connected else 2 * pl.col("line"))
    records = animals.filter("recorded").select("id", herd=herd, y=generator.normal(size=100))
    return mme.Model(FORMULA, records, pedigree=animals.select("id", "sire", "dam"), groups="G", quiet=True), animals


def by_animal(fit, animals):
    return animals.join(fit.ranef().cast({"level": str}), left_on="id", right_on="level", maintain_order="left")


@pytest.mark.parametrize("connected", [True, False])
@pytest.mark.parametrize("solver", ["direct", "pcg"])
def test_the_group_that_is_zero_does_not_matter(connected, solver):
    by_naming = []
    for names in (["G1", "G2", "G3"], ["G3", "G2", "G1"]):
        model, animals = lines(names, connected)
        by_naming.append(column(by_animal(model.blup([1, 2], solver=solver, quiet=True), animals), "reliability"))
    assert by_naming[0] == pytest.approx(by_naming[1], abs=1e-9 if solver == "direct" else 0.02)
    assert by_naming[0][:-1].mean() > 0.2
    assert by_naming[0][-1] == 0  # nothing is known of its sire's group


def test_the_error_is_that_of_the_deviation_from_the_recorded_animals():
    model, animals = lines(["G1", "G2", "G3"], connected=True)
    fit = model.blup([1, 2], quiet=True)
    animals = animals[:-1]
    deviations = np.eye(120) - animals["recorded"].to_numpy() / 100
    pev = np.diag(deviations @ fit.ginverse().prediction_error(animals["id"].to_list()) @ deviations.T)
    place = {animal: k for k, animal in enumerate(animals["id"])}
    genes = np.eye(120)  # in terms of independent Mendelian deviations; no animal is inbred
    for k, (sire, dam) in enumerate(animals.select("sire", "dam").rows()):
        if sire in place:
            genes[k] = genes[k] * 0.5**0.5 + (genes[place[sire]] + genes[place[dam]]) / 2
    table = by_animal(fit, animals)
    assert column(table, "pev") == pytest.approx(pev)
    assert column(table, "reliability") == pytest.approx((1 - pev / np.square(deviations @ genes).sum(1)).clip(0))


def test_groups_that_swamp_the_values_get_a_note():
    # Each animal has a group to itself and one record, so its value is its record, whose error is the residual.
    ids = [str(k) for k in range(1, 21)]
    groups = [f"G{animal}" for animal in ids]
    pedigree = pl.DataFrame({"id": ids, "sire": groups, "dam": groups})
    records = pl.DataFrame({"id": ids, "y": np.random.default_rng(0).normal(size=20)})
    model = mme.Model("y ~ 1 + (1|ped(id))", records, pedigree=pedigree, groups="G", quiet=True)
    noisy, precise = model.blup([1, 4], quiet=True), model.blup([4, 1], quiet=True)
    assert any("100% of the reliabilities for y are 0" in text for text in noisy.info["warnings"])
    assert column(precise.ranef(), "reliability") == pytest.approx(np.full(20, 1 - 1 / 4))
    assert not any("reliabilities" in text for text in precise.info["warnings"])
