"""The threads that kernels run on."""

import threading
import time

import pytest

from mme.runtime.threads import in_parallel, threads


def test_results_keep_their_order_when_calls_nest():
    with threads(4):
        sums = in_parallel(lambda i: in_parallel(lambda j: time.sleep(1e-3 * j) or 10 * i + j, [2, 1, 0]), range(9))
    assert sums == [[10 * i + 2, 10 * i + 1, 10 * i] for i in range(9)]


def test_the_limit_holds_after_a_run_on_more_threads():
    for count in (5, 2):
        with threads(count):
            used = in_parallel(lambda _: time.sleep(1e-3) or threading.get_ident(), range(40))
        assert len(set(used)) <= count


@pytest.mark.parametrize("in_the_caller", [True, False])
def test_a_fault_is_raised_once_all_threads_have_stopped(in_the_caller):
    both, caller, ended = threading.Barrier(2, timeout=60), threading.get_ident(), []

    def work(part):
        if part < 2:
            both.wait()
        if (threading.get_ident() == caller) == in_the_caller:
            raise MemoryError
        time.sleep(0.05)
        ended.append(part)

    with threads(2), pytest.raises(MemoryError):
        in_parallel(work, range(1000))
    assert 1 <= len(ended) < 999
