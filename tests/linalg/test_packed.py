"""Products with two-bit codes against the unpacked matrix, with each set of instructions that this processor has."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mme.io.genotypes.calls import unpacked
from mme.linalg import packed, packed_tiles
from mme.runtime.threads import threads

INSTRUCTIONS = {"portable": packed_tiles.PORTABLE, "avx2": packed_tiles.AVX2, "vnni": packed_tiles.VNNI}


@pytest.fixture(params=INSTRUCTIONS)
def instructions(request, monkeypatch):
    chosen = INSTRUCTIONS[request.param]
    if len(chosen) > len(packed.instructions()):
        pytest.skip(f"this processor lacks {request.param}")
    monkeypatch.setattr(packed, "instructions", lambda: chosen)


@pytest.mark.parametrize(("rows", "length", "columns"), [(1, 1, 1), (70, 3, 2), (333, 130, 14), (40, 16_500, 1)])
def test_products_equal_the_unpacked_ones(instructions, rows, length, columns):
    rng = np.random.default_rng(rows)
    codes = rng.integers(256, size=(rows, length), dtype=np.uint8)
    dense = unpacked(codes).astype(float)
    units = 10.0 ** rng.integers(-100, 100, columns)
    right, left = rng.normal(size=(4 * length - 1, columns)), rng.normal(size=(rows, columns))
    for plane, matrix in ((packed.VALUE, dense), (packed.IS_ODD, dense % 2), (packed.IS_THREE, dense == 3)):
        assert_allclose(packed.times(codes, right * units, plane) / units, matrix[:, :-1] @ right, 0, 1e-10)
        assert_allclose(packed.transposed_times(codes, left * units, plane) / units, matrix.T @ left, 0, 1e-11)
        assert_array_equal(packed.times(codes, packed.rounded(right), plane), matrix[:, :-1] @ packed.rounded(right))
        assert_array_equal(packed.transposed_times(codes, packed.rounded(left), plane), matrix.T @ packed.rounded(left))


def test_a_row_of_sequence_length_does_not_overflow():
    """Six million codes of 3, times digits of 127, sum to more than 32 bits hold."""
    count, value = 6_000_000, float(0x3F7F00000000)
    codes = np.full((1, count // 4), 0xFF, np.uint8)
    assert packed.times(codes, np.full((count, 1), value)).item() == 3 * count * value


def test_threads_change_no_bit():
    rng = np.random.default_rng(0)
    codes = rng.integers(256, size=(4_001, 1_001), dtype=np.uint8)
    right, left = rng.normal(size=(4_004, 3)), rng.normal(size=(4_001, 3))
    products = []
    for count in (1, 3):
        with threads(count):
            products.append(np.vstack([packed.times(codes, right), packed.transposed_times(codes, left)]))
    assert_array_equal(*products)


def test_a_column_that_is_zero_or_not_finite_spoils_no_other():
    codes = np.array([[0b11100100], [0b01010101]], np.uint8)
    values = np.array([[1.0, 0, np.nan], [2, 0, 1], [3, 0, 1], [4, 0, np.inf]])
    assert_array_equal(packed.times(codes, values), [[20, 0, np.nan], [10, 0, np.nan]])


@pytest.mark.parametrize("setting", [{"NUMBA_CPU_NAME": "generic"}, {"NUMBA_DISABLE_JIT": "1"}])
def test_kernels_for_any_processor_use_no_special_instructions(setting):
    """A cache that moves between machines is made for a generic processor. Plain Python serves debuggers."""
    program = """
import numpy as np
from mme.linalg import packed, packed_tiles
assert packed.instructions() == packed_tiles.PORTABLE
codes = np.full((3, 2), 0b11100100, np.uint8)
assert packed.times(codes, np.arange(8.0)[:, None]).tolist() == [[52.0]] * 3
assert packed.transposed_times(codes, np.ones((3, 1)))[:, 0].tolist() == [0, 3, 6, 9] * 2
"""
    subprocess.run([sys.executable, "-c", program], env=os.environ | setting, check=True)
