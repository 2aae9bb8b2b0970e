"""Benchmarks assert that answers agree. Their speeds are ratios within one run, and go to docs/benchmarks.md."""

import compileall
import shutil
from functools import cache

import pytest

import mme
from benchmarks import timing
from benchmarks.measure import ROOT, National, Runner
from benchmarks.page import Page, rounded
from mme.io.genotypes.bed import write_bed

PAGE = Page()


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also the benchmarks that take minutes and 12 GB")
    parser.addoption("--shrink", type=int, default=1, metavar="N", help="a trial on populations N times as small")


def pytest_configure(config):
    config.addinivalue_line("markers", "full: runs only with --full")


def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.benchmark(timer=timing.clock))


def pytest_runtest_setup(item):
    if item.get_closest_marker("full") and not item.config.getoption("--full"):
        pytest.skip("needs --full")


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("figures")
    for cells in PAGE.measured:
        terminalreporter.write_line("  ".join(cells))


@pytest.fixture(autouse=True)
def timings(benchmark):
    if benchmark.disabled:
        pytest.skip("the figures need pytest-benchmark's timings, which --benchmark-disable and -n turn off")
    with timing.through(benchmark):
        yield


@pytest.fixture(scope="session")
def shrunk(pytestconfig):
    """Return the animals that stand in for a number of them."""
    return lambda animals: max(animals // pytestconfig.getoption("--shrink"), min(animals, 1000))


@pytest.fixture(scope="session")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.fixture(scope="session")
def runner(scratch):
    compileall.compile_dir(ROOT / "mme", quiet=1)  # as for an installed wheel
    runner = Runner(scratch)
    yield runner
    runner.clear()


@pytest.fixture(scope="session")
def population(scratch, shrunk):
    """Return the folder of a simulated population."""

    @cache
    def population(animals, **options):
        folder = scratch / "-".join(map(str, [animals, *options.values()]))
        made = mme.simulate(shrunk(animals), **options)
        folder.mkdir()
        made.pedigree.write_csv(folder / "pedigree.csv")
        made.records.write_csv(folder / "records.csv")
        if made.genotypes:
            write_bed(made.genotypes, folder / "genotypes")
        return folder

    return population


@pytest.fixture
def national(tmp_path_factory, shrunk):
    """Return a national population. Its files are large, and last only for the benchmark."""
    folder = tmp_path_factory.mktemp("national")
    yield lambda kind, animals: National.simulated(kind, shrunk(animals), folder / f"{kind}-{animals}")
    shutil.rmtree(folder)


@pytest.fixture
def page(pytestconfig):
    """The page, which is saved after each benchmark so that a long run can be cut short."""
    yield PAGE
    if pytestconfig.getoption("--shrink") == 1:
        PAGE.save()


@pytest.fixture
def figure(page, request):
    """Record a figure in the table that is named after the benchmark's file."""

    def figure(name, value, least=None, most=None, detail="", table=None):
        target = f"at least {least:g}" if least else f"at most {most:g}" if most else ""
        target += ", **not met**" * bool((least and value < least) or (most and value > most))
        table = table or request.path.stem.removeprefix("test_")
        page.put(table, ("figure", "value", "target", "from"), (name, rounded(value), target, detail))

    return figure


@pytest.fixture
def ratio(figure):
    """Record one measure over another."""

    def ratio(name, above, below, unit="s", of="", **rest):
        detail = f"{rounded(above)} {unit} / {rounded(below)} {unit}"
        figure(name, above / below, detail=f"{detail}, {of}" if of else detail, **rest)

    return ratio
