"""Passes in single precision give the result of those in double, whatever the threads."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dense_reference import expand, shuffled
from spartucker import compress
from spartucker.api.inputs import open_tensor
from spartucker.options import ReadOptions
from spartucker.runtime.job import Job
from spartucker.tensors import block, sparse
from spartucker_kernels import coarse

METHODS = ["sp-sthosvd", "sp-hosvd", "r-sthosvd", "hooi", "sp-hooi"]


@pytest.fixture
def calls(monkeypatch):
    """Make any tensor large enough, and count the calls of the coarse kernels."""
    monkeypatch.setattr(sparse, "_LEAST_COARSE", 0)
    monkeypatch.setattr(sparse, "_LEAST_ROWS", 0)
    found = []
    for name in ("gather", "scatter"):
        own = getattr(coarse, name)
        monkeypatch.setattr(coarse, name, lambda *a, own=own, it=name: found.append(it) or own(*a))
    return found


def rates(shape=(12, 10, 150)):
    rng = np.random.default_rng(0)
    return expand(rng.random((4, 4, 4)), [rng.random((size, 4)) ** 4 for size in shape])


COUNTS = np.random.default_rng(1).poisson(rates()).astype(float)


def error_of(result, array):
    peak = abs(array).max()
    return np.linalg.norm((array - expand(*result)) / peak) / np.linalg.norm(array / peak)


@pytest.mark.parametrize("columns", [3, 10, 20, 45])
def test_products_are_those_of_numpy_in_every_slice_however_light(calls, columns):
    array = COUNTS * 10.0 ** -np.linspace(0, 12, 150)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(150, columns))).Q
    with Job() as job:
        exact = open_tensor(shuffled(array), ReadOptions(), job).tensor.unfold(2)
        matrix, rough = array.reshape(-1, 150).T * exact.tensor.scale, exact.coarse()
        norms = np.linalg.norm(matrix, axis=1, keepdims=True).clip(1e-99)
        missed = rough.gram_product(basis) - matrix @ matrix.T @ basis
        assert abs(missed / norms).max() < 1e-6 * exact.norm
        assert abs((rough.sketch(0, 0, columns) - exact.sketch(0, 0, columns)) / norms).max() < 1e-5
    assert set(calls) == {"gather", "scatter"}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1, 1e200, 1e-200])
def test_the_error_is_exact_and_that_of_a_run_in_double_precision(request, method, scale):
    expected = compress(shuffled(COUNTS * scale), 3, method=method)
    calls = request.getfixturevalue("calls")
    result = compress(shuffled(COUNTS * scale), 3, method=method)
    assert calls
    assert result.relative_error == pytest.approx(error_of(result, COUNTS * scale), rel=1e-12)
    # HOOI has another start, and so ends elsewhere within its test of convergence.
    slack = 1e-4 if "hooi" in method else 1e-6
    assert result.relative_error == pytest.approx(expected.relative_error, abs=slack)


@pytest.mark.parametrize("method", ["sp-sthosvd", "hooi"])
def test_threads_and_blocks_change_only_what_float32_rounds(calls, monkeypatch, method):
    first = compress(shuffled(COUNTS > 0), 3, method=method, threads=1)
    monkeypatch.setattr(block, "_MOST_ENTRIES", 300)
    second = compress(shuffled(COUNTS > 0), 3, method=method, threads=3)
    assert_allclose(first[...], second[...], atol=2e-7)
    assert first.relative_error == pytest.approx(second.relative_error, rel=1e-10)
    assert_array_equal(first.selected, second.selected)


@pytest.mark.parametrize("method", METHODS)
def test_a_small_error_is_reached_in_double_precision(calls, method):
    array = rates() + 1e-9 * np.random.default_rng(0).normal(size=COUNTS.shape)
    result = compress(shuffled(array), 4, method=method)
    assert error_of(result, array) < 3e-8
    assert compress(shuffled(rates()), 6, method=method).rank == (4, 4, 4)


@pytest.mark.parametrize("sweeps", [1, 3])
def test_hooi_needs_no_pass_in_double_precision_for_an_exact_core(calls, monkeypatch, sweeps):
    precisions, project = [], sparse.SparseTensor.project
    spy = lambda *given: precisions.append(given[3]) or project(*given)  # noqa: E731
    monkeypatch.setattr(sparse.SparseTensor, "project", spy)
    core, factors = compress(shuffled(COUNTS), 3, method="hooi", sweeps=sweeps)
    assert set(precisions) == {np.float32}
    for factor in factors:
        assert_allclose(factor.T @ factor, np.eye(3), atol=1e-14)
    assert_allclose(core, expand(COUNTS, [factor.T for factor in factors]), atol=1e-12)
