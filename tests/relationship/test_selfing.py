import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from tests.helpers import column, copies, relationship


def lines_and_every_generation(seed):
    """Return lines with their generations of selfing, the pedigree with a row for each, and each line's place there."""
    rng = np.random.default_rng(seed)
    lines, plants, plant_of = [], [], [0]
    for line in range(1, 31):
        sire, dam = rng.integers(0, line, 2).tolist() if line > 4 else (0, 0)
        if line > 5 and line % 3 == 0:  # a sister line
            sire, dam = lines[-1][1:3]
        generations = int(rng.integers(0, 4))
        lines.append((line, sire, dam, generations))
        plants.append((len(plants) + 1, plant_of[sire], plant_of[dam]))
        for _ in range(generations):
            plants.append((len(plants) + 1, len(plants), len(plants)))
        plant_of.append(len(plants))
    names = ["id", "sire", "dam", "generations_selfed"]
    return pl.DataFrame(lines, names, orient="row"), pl.DataFrame(plants, names[:3], orient="row"), plant_of[1:]


@pytest.mark.parametrize("seed", range(3))
def test_a_is_that_of_the_pedigree_with_every_generation(seed):
    lines, plants, places = lines_and_every_generation(seed)
    pedigree = mme.Pedigree(lines.sample(fraction=1, shuffle=True, seed=seed))
    rows = np.array(places)[pedigree.ids.astype(int) - 1] - 1
    expected = relationship(plants)[rows][:, rows]
    assert_allclose(pedigree.inbreeding, np.diag(expected) - 1, atol=1e-12)
    assert_allclose(pedigree.inverse() @ expected, np.eye(30), atol=1e-9)
    written_and_read = mme.Pedigree(pedigree.prune([30]).table())
    kept = np.array(places)[written_and_read.ids.astype(int) - 1] - 1
    assert_allclose(written_and_read.inbreeding, np.diag(relationship(plants))[kept] - 1, atol=1e-12)


def test_a_saved_fit_keeps_the_selfing(tmp_path):
    lines, _, _ = lines_and_every_generation(0)
    records = lines.select("id", y=np.random.default_rng(0).normal(size=30))
    fit = mme.blup("y ~ inbreeding(id) + (1|ped(id))", records, pedigree=lines, variances=[1, 1])
    for same in copies(fit, tmp_path):
        assert_allclose(same.fitted(), fit.fitted())
        assert_allclose(same.vcov(), fit.vcov())


@pytest.mark.parametrize("solver", ["direct", "pcg"])
def test_doubled_haploids_and_their_hybrids(solver):
    pedigree = {"id": list("abcde"), "sire": list("00aac"), "dam": list("00bbd")}
    pedigree["Generations selfed"] = ["DH", "dh", "DH", "99", None]
    a = np.array([[2, 0, 1, 1, 1], [0, 2, 1, 1, 1], [1, 1, 2, 1, 1.5], [1, 1, 1, 2, 1.5], [1, 1, 1.5, 1.5, 1.5]])
    y = np.array([1.0, -2, 3, 0, 2])
    records = {"id": pedigree["id"], "y": y}
    fit = mme.blup("y ~ 0 + (1|ped(id))", records, pedigree=pedigree, variances=[1, 1], solver=solver)
    assert_allclose(column(fit.ranef()), a @ np.linalg.solve(a + np.eye(5), y), atol=1e-4)


def test_selfed_lines_are_no_mendelian_conflicts():
    rng = np.random.default_rng(0)
    parents = 2 * rng.integers(0, 2, (2, 400))
    dosages = np.vstack([parents, np.where(rng.random((20, 400)) < 0.5, *parents)])
    ids = np.arange(1, 23)
    pedigree = {"id": ids, "sire": [0, 0] + [1] * 20, "dam": [0, 0] + [2] * 20, "generations_selfed": [9] * 22}
    records = {"id": ids, "y": rng.normal(size=22)}
    fit = mme.blup("y ~ (1|geno(id))", records, pedigree=pedigree, genotypes=(ids, dosages), variances=[1, 1])
    assert len(fit.ranef()) == 22


def test_faults_and_doubtful_headings():
    pedigree = {"id": [1, 2], "sire": [0, 1], "dam": [0, 1]}
    with pytest.raises(mme.InputError, match=r"row 2: 'F6' .* 5 for an F6"):
        mme.Pedigree(pedigree | {"generations_selfed": ["0", "F6"]})
    with pytest.warns(mme.MMEWarning, match="call it generations_selfed"):
        assert mme.Pedigree(pedigree | {"selfed": [0, 1]}).inbreeding[1] == 0.5
