import polars as pl
import pytest

from benchmarks.measure import GIVEN, MODEL, full, timed
from mme.io.tables import Table


@pytest.mark.parametrize("animals", [1_000_000, full(10_000_000)])
def test_reading_a_clean_file(ratio, population, animals):
    path = population(animals) / "records.csv"

    def read():
        table = Table(path, "the records")
        table.load(table.names)
        return table

    (ours, table), (theirs, frame) = timed(read, 3), timed(lambda: pl.read_csv(path), 3)
    assert (table.numbers("y1") == frame["y1"].to_numpy()).all()
    ratio(f"clean records of {animals // 10**6} million animals: mme's reader / Polars without checks", ours, theirs)


@pytest.mark.full
def test_the_report_of_ten_million_animals(figure, runner, population, shrunk):
    folder = runner.mme("blup", population(10_000_000), MODEL, *GIVEN).folder
    run = runner.python(
        "-c", "import sys; from mme.cli import main; sys.argv.pop(); main()", "report", folder, rounds=2
    )
    assert f"{shrunk(10_000_000):,} animals" in (folder / "report.html").read_text()
    figure("`mme report`, 10 million animals: seconds", run.seconds, most=10)
    figure("its page: MB", (folder / "report.html").stat().st_size / 1e6, most=5)
