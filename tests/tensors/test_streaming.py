"""Tall matrices in scratch."""

import json
import subprocess
import sys

import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose, assert_array_equal

from spartucker import compress, load
from spartucker.options import METHODS, SELECTIONS
from spartucker.runtime.mapped import folder_of

CASES = [{"rank": 3, "method": method} for method in METHODS]
CASES += [{"rank": 3, "select": rule} for rule in SELECTIONS[1:]]
CASES += [{"tol": 0.9, "block_size": 2}, {"rank": (None, 2, 2)}]


def skewed(shape, count):
    random = np.random.default_rng(0)
    coords = (random.random((count, len(shape))) ** 3 * shape).astype(int)
    return sparse.COO(coords.T, random.random(count), shape)


@pytest.mark.parametrize("options", CASES, ids=str)
def test_bands_change_nothing(options, stream, tmp_path):
    tensor = skewed((9, 70, 140), 900)
    options = options | {"sweeps": 2, "refit": 2, "scratch": tmp_path}
    whole = compress(tensor, **options)
    stream(50)
    banded = compress(tensor, **options)
    assert folder_of(banded.factors[2]) == tmp_path
    assert not list(tmp_path.iterdir())
    assert banded.relative_error == pytest.approx(whole.relative_error, abs=1e-9)
    assert_allclose(banded.todense(), whole.todense(), atol=1e-7)
    if whole.selected:
        assert_array_equal(np.concatenate(banded.selected), np.concatenate(whole.selected))


def test_a_stored_result_is_compared_band_by_band(stream, tmp_path):
    tensor = skewed((9, 70, 140), 900)
    compress(tensor, 3).save(tmp_path / "x.zarr")
    result = load(tmp_path / "x.zarr", lazy=True)
    residual = tensor.todense() - result.todense()
    stream(50)
    assert result.error(tensor) == pytest.approx(result.relative_error, abs=1e-12)
    assert_allclose(result.slice_errors(tensor, 1), np.linalg.norm(residual, axis=(0, 2)))
    assert_allclose(result.transform(tensor, 2), result.factors[2], atol=1e-9)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count mapped pages otherwise")
def test_a_sketch_larger_than_the_budget_keeps_to_it(tmp_path):
    size = 1_500_000  # With 24 columns, 288 MB.
    random = np.random.default_rng(0)
    coords = np.stack([np.arange(size), *random.integers(0, 50, (2, size))])
    tensor = sparse.COO(coords, random.random(size), (size, 50, 50))
    sparse.save_npz(tmp_path / "x.npz", tensor, compressed=False)
    line = "-m spartucker compress x.npz -o x.zarr --rank 12 --refit 1 --memory 300MB --json"
    command = [sys.executable, *line.split()]
    report = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert report["peak_memory_bytes"] < 300e6
