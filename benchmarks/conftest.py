"""Benchmarks assert that answers agree. Their speeds are ratios within one run, printed beside the targets."""

from functools import cache

import pytest

import mme

FIGURES = []


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also the benchmarks that take minutes and 10 GB")


def pytest_configure(config):
    config.addinivalue_line("markers", "full: runs only with --full")


def pytest_runtest_setup(item):
    if item.get_closest_marker("full") and not item.config.getoption("--full"):
        pytest.skip("needs --full")


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("figures")
    for line in FIGURES:
        terminalreporter.write_line(line)


@pytest.fixture(scope="session")
def population(tmp_path_factory):
    """Return the folder of a simulated population."""

    @cache
    def population(animals, **options):
        folder, made = tmp_path_factory.mktemp("population"), mme.simulate(animals, **options)
        made.pedigree.write_csv(folder / "pedigree.csv")
        made.records.write_csv(folder / "records.csv")
        return folder

    return population


@pytest.fixture
def once(benchmark):
    """Time one call with pytest-benchmark, and return its result."""
    return lambda call: benchmark.pedantic(call, rounds=1)


@pytest.fixture
def figure(benchmark):
    """Record a figure, with its target and what it was made from."""

    def figure(name, value, least=None, most=None, detail=""):
        benchmark.extra_info[name] = value
        target = f">= {least:g}" if least else f"<= {most:g}" if most else ""
        missed = (least and value < least) or (most and value > most)
        FIGURES.append(f"{name:<72}{value:>8.3g}  {target:<8}{'MISSED' if missed else '':<7}{detail}")

    return figure
