"""The parts of a proof, against Mrode's book, closed forms and the animal's own equation."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from tests.helpers import relationship

G = np.array([[30.0, -9.0], [-9.0, 20.0]])
R = np.array([[55.0, 12.0], [12.0, 40.0]])


def matrix(table, name, width):
    return table[name].cast(pl.Float64).to_numpy().reshape(-1, width)


def test_mrodes_daughter_yield_deviation(reference):
    cases = {case["name"]: case for case in json.loads((reference / "mrode/answers.json").read_text())}
    folder = reference / "mrode/04.1-partition-dyd"
    model = ("wwg ~ 0 + C(sex) + (1|ped(id))", folder / "records.csv", [20, 40])
    (dyd,) = mme.blup(*model, pedigree=folder / "pedigree.csv").proofs().filter(level="3")["dyd"]

    # Sire 3 has the calves 5 and 8, out of 2 and 6.
    published = cases["04.1-animal"]["published"]
    male, female = published["sex"]["values"]
    weights = dict(pl.read_csv(folder / "records.csv").select("id", "wwg").rows())
    deviations = np.array([weights[5] - female, weights[8] - male])
    mates = np.array(published["a"]["values"])[[1, 5]]
    assert dyd == pytest.approx(np.mean(2 * deviations - mates), abs=1e-7)
    # The book's figure is from solutions of three decimals, which can move it by 0.0015, and is rounded itself.
    assert dyd == pytest.approx(cases["04.1-partition-dyd"]["published"]["dyd"]["values"][0], abs=0.002)


def model_of(kind, herd):
    """Return a formula, its records, its variances, and each record's (animal, row of Z over the slots, trait)."""
    records = herd.records.join(herd.pedigree.select("id", "dam"), "id", maintain_order="left")
    rows = records.rows(named=True)
    if kind == "repeated":
        entries = [[(row["id"], np.ones((1, 1)), 1 / R[:1, :1] * row["lact"])] for row in rows]
        return "y1 ~ C(lact) + (1|id) + (1|ped(id))", records, {"id": 15, "ped(id)": G[:1, :1], "residual": 55}, entries
    if kind == "traits":
        records = records.with_columns(y2=pl.when(pl.col("id") % 3 > 0).then("y2"))
        entries = []
        for row in records.rows(named=True):
            z = np.eye(2)[[row["y1"] is not None, row["y2"] is not None]]
            entries.append([(row["id"], z, np.linalg.inv(z @ R @ z.T) * row["lact"])])
        return "y1 + y2 ~ C(lact) + (1|ped(id))", records, {"ped(id)": G, "residual": R}, entries
    variances = {"ped(id, dam)" if kind == "maternal" else "ped(id)": G, "residual": 55}
    weights = [np.array([[row["lact"] / 55]]) for row in rows]
    if kind == "maternal":
        entries = [
            [(row["id"], np.eye(2)[:1], weight), (row["dam"], np.eye(2)[1:], weight)]
            for row, weight in zip(rows, weights, strict=True)
        ]
        return "y1 ~ C(lact) + (1|ped(id, dam))", records, variances, entries
    entries = [[(row["id"], np.array([[1, row["lact"]]]), weight)] for row, weight in zip(rows, weights, strict=True)]
    return "y1 ~ C(lact) + (lact|ped(id))", records, variances, entries


@pytest.mark.parametrize("groups", [None, "fixed", "random"])
@pytest.mark.parametrize("kind", ["repeated", "traits", "maternal", "regression"])
def test_each_value_is_rebuilt_from_its_parts(herd, kind, groups):
    formula, records, variances, entries = model_of(kind, herd)
    pedigree = herd.pedigree
    options = {"pedigree": pedigree, "weights": "lact", "base": "year >= 2005", "reliability": "none"}
    if groups:
        named = [pl.col(role).cast(str).replace("0", f"G{role}") for role in ("sire", "dam")]
        options |= {"pedigree": pedigree.with_columns(named), "groups": "G", "random_groups": groups == "random"}
    proofs = mme.blup(formula, records, variances, proofs=True, **options).proofs()
    proofs = proofs.sort(pl.col("level").cast(int), maintain_order=True)
    covariance = next(value for name, value in variances.items() if "ped" in name)
    width = len(covariance)
    u, average, deviation, dyd = (
        matrix(proofs, name, width) for name in ("estimate", "parent_average", "yield_deviation", "dyd")
    )

    blocks = np.zeros((len(u) + 1, width, width))
    counts = np.zeros((len(u) + 1, width))
    for animal, z, weight in (entry for of_record in entries for entry in of_record):
        blocks[animal] += z.T @ weight @ z
        counts[animal] += z.any(axis=0)
    assert (matrix(proofs, "records", width) == counts[1:]).all()
    blocks = blocks[1:]
    is_determined = np.array([np.diag(np.linalg.pinv(block) @ block) > 1 - 1e-9 for block in blocks])
    assert (np.isnan(deviation) == ~is_determined).all()
    is_complete = (is_determined == (counts[1:] > 0)).all(axis=1)  # one test day tells no slope
    deviation = np.nan_to_num(deviation)

    parents = pedigree.select("sire", "dam").to_numpy() - 1
    mendelian = 1 - np.append(np.diag(relationship(pedigree)), 0)[parents].sum(axis=1) / 4
    checked = 0
    for animal in np.flatnonzero(is_complete):
        progeny = np.flatnonzero((parents == animal).any(axis=1))
        assert proofs["progeny"][int(animal) * width] == len(progeny)
        mates = 2 * average[progeny] - u[animal]
        of_records = covariance @ blocks[animal]
        shares = 1 / (4 * mendelian[progeny])
        total = average[animal] / mendelian[animal] + of_records @ deviation[animal]
        total += shares @ (2 * u[progeny] - mates)
        rebuilt = np.linalg.solve(of_records + (1 / mendelian[animal] + shares.sum()) * np.eye(width), total)
        assert_allclose(rebuilt, u[animal], atol=1e-8, equal_nan=False)

        if len(progeny) and is_complete[progeny].all() and is_determined[progeny].any(axis=0).all():
            inverse = np.linalg.inv(covariance)
            weights = [
                inverse @ np.linalg.solve(blocks[p] + inverse / mendelian[p], blocks[p]) / mendelian[p] for p in progeny
            ]
            weighted = np.einsum("pab,pb->a", weights, 2 * deviation[progeny] - mates)
            assert_allclose(dyd[animal], np.linalg.solve(sum(weights), weighted), atol=1e-8, equal_nan=False)
            checked += 1
        if not counts[1:][progeny].any():
            assert np.isnan(dyd[animal]).all()
    assert checked > 5


def half_sibs(repeats=1):
    """Return sires 1 to 3 with 5, 10 and 25 daughters, in two herds of 20, and the daughters' records."""
    sires = np.repeat([1, 2, 3], [5, 10, 25])
    pedigree = pl.DataFrame({"id": np.arange(4, 44), "sire": sires, "dam": 0})
    records = pl.concat([pedigree.with_columns(herd=pl.col("id") % 2)] * repeats)
    return pedigree, records.with_columns(y=np.random.default_rng(0).normal(10, 3, len(records)))


def of_sires(fit):
    return fit.proofs().filter(pl.col("level").is_in(["1", "2", "3"])).sort("level")


def test_standard_daughters_count_one_each_and_give_the_reliability():
    pedigree, records = half_sibs()
    sires = of_sires(mme.blup("y ~ 0 + (1|ped(id))", records, [30, 70], pedigree=pedigree))
    assert_allclose(sires["edc"], [5, 10, 25])
    assert_allclose(sires["reliability"], sires["edc"] / (sires["edc"] + (4 - 0.3) / 0.3))
    assert_allclose(sires["estimate"], sires["reliability"] * sires["dyd"])


def test_repeated_records_share_their_permanent_environment():
    pedigree, records = half_sibs(repeats=3)
    sires = of_sires(mme.blup("y ~ 0 + (1|ped(id)) + (1|id)", records, [30, 20, 50], pedigree=pedigree))
    reliability = sires["reliability"]
    assert_allclose(sires["edc"], (4 - 0.3) / 0.3 * reliability / (1 - reliability))


def test_a_sire_model_has_the_daughters_of_an_animal_model():
    pedigree, records = half_sibs()
    animal = of_sires(mme.blup("y ~ C(herd) + (1|ped(id))", records, [30, 70], pedigree=pedigree))
    bulls = pl.DataFrame({"id": [1, 2, 3], "sire": 0, "dam": 0})
    sire = of_sires(mme.blup("y ~ C(herd) + (1|ped(sire))", records, [7.5, 92.5], pedigree=bulls))
    assert_allclose(2 * sire["dyd"], animal["dyd"], equal_nan=False)
    assert sire["records"].to_list() == animal["progeny"].to_list() == [5, 10, 25]
    assert_allclose(sire["edc"], 0.95 * sire["records"])  # each is a twentieth of her herd
    assert_allclose(animal["edc"], sire["edc"], rtol=0.02)


def test_a_selfed_plant_is_one_offspring_with_all_its_parents_genes():
    pedigree = pl.DataFrame({"id": [1, 2], "sire": [0, 1], "dam": [0, 1]})
    fit = mme.blup("y ~ 0 + (1|ped(id))", {"id": [2, 2], "y": [3.0, 5.0]}, [1, 1], pedigree=pedigree)
    assert fit.proofs().select("progeny", "dyd").row(0) == (1, pytest.approx(4))


def test_genomic_terms():
    made = mme.simulate(200, seed=1, markers=300, genotyped=60)
    given = {"pedigree": made.pedigree, "genotypes": made.genotypes, "reliability": "none"}
    fit = mme.blup("y1 ~ 1 + (1|single_step(id))", made.records, [30, 70], **given)
    residuals = made.records.with_columns(e=fit.resid()).group_by(level=pl.col("id").cast(str)).agg(pl.mean("e"))
    recorded = fit.proofs().join(residuals, "level")
    assert_allclose(recorded["yield_deviation"], recorded["estimate"] + recorded["e"], equal_nan=False)
    assert fit.proofs()["dyd"].count()

    both = mme.blup("y1 ~ 1 + (1|geno(id)) + (1|ped(id))", made.records, [20, 10, 70], **given)
    genomic = both.proofs().filter(term="geno(id)")
    assert genomic["yield_deviation"].count()
    assert not any(genomic[name].count() for name in ("parent_average", "progeny", "dyd", "edc"))
    values = both.animals().select(level="id", wide="ebv_y1_geno(id)").drop_nulls().join(genomic, "level")
    assert len(values) == len(genomic) and (values["wide"] == values["estimate"]).all()


@pytest.mark.parametrize("option", [{"proofs": True}, {"wide": True}, {"base": [1]}])
def test_a_model_without_breeding_values_is_refused(herd, option):
    with pytest.raises(mme.InputError, match="the model has none"):
        mme.blup("y1 ~ (1|id)", herd.records, [1, 1], **option)
