"""Shapes whose cells cannot be counted in 64 bits, and jobs that cannot fit."""

import pickle

import numpy as np
import psutil
import pytest
import sparse
from numpy.testing import assert_allclose

from dense_reference import sample, true_error
from spartucker import compress, load
from spartucker.errors import BudgetError, ToleranceError
from spartucker.options import METHODS
from spartucker.runtime.budget import peak_resident

SMALL = sample("normal", (7, 6, 5, 4))


def spread(shape):
    """SMALL, with its slices far apart."""
    coords = np.array(SMALL.nonzero()) * (np.array(shape) // SMALL.shape)[:, None]
    return sparse.COO(coords, SMALL[SMALL != 0], shape, sorted=True, has_duplicates=False)


def diagonal(size, order=3):
    return sparse.COO(np.tile(np.arange(size), (order, 1)), np.ones(size), (size,) * order)


@pytest.mark.parametrize("method", METHODS)
def test_empty_slices_change_nothing(method):
    tensor = spread((400_000, 300_000, 300_000, 1000))
    result = compress(tensor, 3, method=method)
    small = compress(SMALL, 3, method=method)
    assert result.shape == tensor.shape
    assert result.relative_error == pytest.approx(small.relative_error, abs=1e-9)
    assert_allclose(result.values_at(tensor.coords.T), small.todense()[SMALL != 0], atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_long_uncompressed_mode_costs_no_identity(method):
    tensor = spread((200_000, 6, 5, 4))
    result = compress(tensor, (None, 2, 2, 2), method=method)
    small = compress(SMALL, (None, 2, 2, 2), method=method)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.rank == (200_000, 2, 2, 2)
    assert_allclose(copy.values_at(tensor.coords.T), small.todense()[SMALL != 0], atol=1e-8)
    assert copy.error(tensor) == pytest.approx(small.relative_error)


def test_empty_slices_take_no_memory():
    tensor = spread((2_000_000_000, 2_000_000_000, 5, 4))
    result = pickle.loads(pickle.dumps(compress(tensor, 3, memory=peak_resident() + 10**9)))
    expected = compress(SMALL, 3, method="sp-sthosvd").todense()[SMALL != 0]
    assert_allclose(result.values_at(tensor.coords.T), expected, atol=1e-8)
    assert result[1, 1, 0, 0] == 0


def test_a_factor_with_empty_slices_is_stored_and_handed_over_as_an_array(tmp_path):
    result = compress(spread((700_000, 6, 5, 4)), 3)
    result.save(tmp_path / "x.zarr")
    expected = np.zeros((700_000, 3))
    expected[::100_000] = compress(SMALL, 3, method="sp-sthosvd").factors[0]
    for factor in (result.factors[0], load(tmp_path / "x.zarr").factors[0]):
        assert type(factor) is np.ndarray
        assert_allclose(factor, expected, atol=1e-9)


def test_core_that_cannot_fit_is_refused():
    with pytest.raises(BudgetError, match=r"rank 500.*needs about.*`memory`"):
        compress(diagonal(1000, 4), 500, method="r-sthosvd")


def test_tolerance_beyond_the_budget_ends_with_the_rank_and_error_reached():
    memory = psutil.Process().memory_info().rss + 150 * 10**6
    with pytest.raises(ToleranceError, match=r"rank \d+.* 0\.9\d+.*`memory`"):
        compress(diagonal(50_000), tol=0.1, memory=memory)


def test_error_too_small_to_tell_is_marked_as_a_bound():
    size = 100_000
    coords = np.zeros((2, 2 * size - 1), int)
    coords[0, size:] = coords[1, 1:size] = np.arange(1, size)
    result = compress(sparse.COO(coords, np.ones(2 * size - 1), (size, size)), 2)
    assert result.error_is_bound
    assert 0 < result.relative_error < 1e-6
    assert "relative_error<=" in repr(result)


@pytest.mark.parametrize("options", [{"refit": 6}, {"method": "hooi", "sweeps": 6}])
def test_factors_hold_no_dust(options):
    """A chain of weak links passes ever smaller numbers on, sweep by sweep."""
    array = np.zeros((30, 30, 30))
    at = np.arange(29)
    array[at, at, at + 1] = array[at, at + 1, at + 1] = array[at + 1, at + 1, at + 1] = 1e-6
    array[:2, :2, :2] = np.random.default_rng(0).random((2, 2, 2))
    result = compress(sparse.COO(array), 1, **options)
    sizes = np.abs(np.concatenate(result.factors))
    assert 1e-32 < sizes[sizes > 0].min() < 1e-10
    assert result.relative_error == pytest.approx(true_error(array, result), rel=1e-8)
