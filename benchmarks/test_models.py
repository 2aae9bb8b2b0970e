import numpy as np
import pytest

from benchmarks.measure import MODEL, mme_run

REPEATED = "~ C(hys) + C(lact) + age + (1|id) + (1|ped(id))"


def given(traits):
    """Return the simulated covariance matrices as options."""
    for term, variance, correlation in (("id", 15, 0.2), ("ped(id)", 30, 0.5), ("residual", 55, 0.2)):
        matrix = variance * np.where(np.eye(traits), 1, correlation)
        yield f"--var={term}=" + ";".join(",".join(map(str, row)) for row in matrix)


@pytest.mark.full
def test_blup_of_three_traits(once, figure, population, tmp_path):
    data, options = population(1_000_000, traits=3, lactations=3), ("--solver", "pcg", "--reliability", "none")
    three = once(lambda: mme_run(tmp_path, "blup", data, f"y1 + y2 + y3 {REPEATED}", *given(3), *options, rounds=2))
    one = mme_run(tmp_path, "blup", data, f"y1 {REPEATED}", *given(1), *options, rounds=2)
    assert np.corrcoef(three.column("random")[::3], one.column("random"))[0, 1] > 0.9
    figure(
        "BLUP, 1 million animals: 3 traits / 1",
        three.seconds / one.seconds,
        most=5,
        detail=f"{three.seconds:.1f} s / {one.seconds:.1f} s",
    )
    figure("BLUP, 1 million animals, 3 traits: GB", three.gigabytes, most=4)


def test_reml_of_two_traits(once, figure, population, tmp_path):
    data = population(100_000, traits=2)
    two = once(lambda: mme_run(tmp_path, "fit", data, MODEL.replace("y1", "y1 + y2"), "--traces", "exact", rounds=2))
    one = mme_run(tmp_path, "fit", data, MODEL, "--traces", "exact", rounds=2)
    assert (abs(two.column("variances") - [30, 15, 30, 70, 14, 70]) < 4 * two.column("variances", "se")).all()
    figure(
        "Exact REML, 100,000 animals: 2 traits / 1",
        two.seconds / one.seconds,
        most=12,
        detail=f"{two.seconds:.1f} s / {one.seconds:.1f} s",
    )
