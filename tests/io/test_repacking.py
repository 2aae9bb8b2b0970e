"""Packed calls that are transposed, cut down or mapped, against the same done to unpacked ones."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mme.io.genotypes import calls as calls_module
from mme.io.genotypes import repacking
from mme.io.genotypes.bed import write_bed
from mme.io.genotypes.calls import bytes_for, packed
from mme.io.genotypes.files import read_genotypes


@pytest.mark.parametrize("shape", [(1, 1), (33, 70), (1_030, 1_100)])
def test_transposing_recodes_and_pads(shape):
    calls = np.random.default_rng(0).integers(4, size=shape, dtype=np.uint8)
    target = np.zeros((shape[1], bytes_for(shape[0])), np.uint8)
    repacking.transpose(packed(calls), (2, 3, 1, 0), target)
    assert_array_equal(target, packed(np.array([2, 3, 1, 0], np.uint8)[calls.T]))


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("markers", [np.delete(np.arange(203), [0, 31, 32, 150]), np.arange(203), [7, 202, 3], []])
def test_taking_some_calls(markers, overwrite, monkeypatch):
    monkeypatch.setattr(repacking, "_BLOCK_BYTES", 400)
    calls = np.random.default_rng(0).integers(4, size=(50, 203), dtype=np.uint8)
    animals = np.delete(np.arange(50), [3, 20])
    whole = packed(calls)
    taken = repacking.taken(whole, animals, np.array(markers, int), overwrite)
    assert_array_equal(taken, packed(calls[animals][:, markers]))
    assert np.shares_memory(whole, taken) == (overwrite and len(markers) > 0)


def test_calls_that_memory_cannot_hold_are_mapped(tmp_path, monkeypatch):
    genotypes = read_genotypes((range(40), np.random.default_rng(0).integers(3, size=(40, 1_500))))
    named = genotypes.markers.with_columns(marker=genotypes.marker_names, allele="place", other="place", chromosome=1)
    write_bed(replace(genotypes, markers=named), tmp_path / "large")
    monkeypatch.setattr(calls_module, "available_bytes", lambda: 1_000)
    mapped = read_genotypes(tmp_path / "large.bed")
    assert isinstance(mapped.calls.base, np.memmap)
    assert_array_equal(mapped.calls, genotypes.calls)
