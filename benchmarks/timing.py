"""Timing through pytest-benchmark, whose own fixture can time only one thing in a test."""

import copy
import time
from contextlib import contextmanager

_fixture = None  # that of the running test
_count = 0  # of its timings so far
_discounted = 0.0  # seconds


def clock():
    """The timer of every benchmark."""
    return time.perf_counter() - _discounted


def discount(seconds):
    """Leave time that has just passed out of the running round."""
    global _discounted
    _discounted += seconds


@contextmanager
def through(fixture):
    """Time by copies of this `benchmark` fixture in a block."""
    global _fixture, _count
    _fixture, _count = fixture, 0
    try:
        yield
    finally:
        _fixture = None
        fixture.skipped = True  # or it would warn that it was not used


def next_benchmark():
    """Return an unused fixture. It is named by its place in the test, so that --benchmark-compare finds it again."""
    global _count
    _count += 1
    benchmark = copy.copy(_fixture)
    benchmark.group = _fixture.fullname.partition("::")[0]
    benchmark.name += f" #{_count}"
    benchmark.fullname += f" #{_count}"
    benchmark.extra_info = {}
    return benchmark


def timed(call, rounds=1):
    """Return the least seconds of a call, and its result."""
    benchmark = next_benchmark()
    result = benchmark.pedantic(call, rounds=rounds)
    return benchmark.stats["min"], result
