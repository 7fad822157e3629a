"""The methods with orthonormal factors, against dense SVDs."""

import numpy as np
import pytest

import dense_reference as dense
from spartucker import compress

SPECTRA = {
    "slow decay": np.linspace(1, 0.8, 150),
    "fast decay": 0.1 ** np.arange(14),
    "flat weak tail": np.append(1, 1e-6 * np.linspace(1, 0.5, 149)),
    "three levels": np.concatenate([[1, 0.5, 1e-5, 9e-6], 1e-9 * np.linspace(1, 0.5, 140)]),
    "rank deficient": np.array([3.0, 2, 1]),
    "repeated": np.repeat([2.0, 1, 0.5], 12),
}


def distance(array, form):
    return np.linalg.norm(array - dense.expand(*form)) / np.linalg.norm(array)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
@pytest.mark.parametrize("method", ["hosvd", "sthosvd"])
def test_exact_methods_equal_dense_ones(method, order):
    array = dense.sample("counts", (150, 12, 140))
    result = compress(dense.shuffled(array), 4, method=method, order=order)
    form = dense.hosvd(array, 4, sequential=method == "sthosvd", order=order)
    assert distance(dense.expand(*form), result) < 1e-6
    assert result.parameters["order"] == list(order)


@pytest.mark.parametrize("regime", SPECTRA)
def test_iterative_solver_reaches_the_best_error(regime):
    values = SPECTRA[regime]
    result = compress(dense.with_spectrum(300, 200, values), (8, None), method="hosvd")
    best = np.linalg.norm(values[8:]) / np.linalg.norm(values)
    assert result.relative_error == pytest.approx(best, rel=1e-6, abs=1e-14)
    assert result.rank == (min(8, len(values)), 200)


@pytest.mark.parametrize("noise", [1.0, 1e-3, 1e-8])
def test_hooi_is_as_good_as_a_dense_one(noise):
    array = dense.low_rank((30, 25, 20), (3, 3, 3), noise=noise)
    result = compress(array, 3, method="hooi")
    assert result.relative_error == pytest.approx(distance(array, dense.hooi(array, 3)), rel=1e-4)


def test_each_hooi_sweep_lowers_the_error():
    tensor = dense.shuffled(dense.sample("counts", (30, 25, 20)))
    errors = [compress(tensor, 4, method="r-sthosvd").relative_error]
    errors += [compress(tensor, 4, method="hooi", sweeps=n).relative_error for n in (1, 2, 5)]
    assert np.all(np.diff(errors) < 0)


@pytest.mark.parametrize("wrap", [np.asarray, dense.shuffled])
@pytest.mark.parametrize("rank", [5, 8, 11])
def test_errors_below_the_floor_of_inner_products_are_true(wrap, rank):
    array = dense.hilbert(25, 25, 25)
    result = compress(wrap(array), rank, method="r-sthosvd")
    assert result.relative_error == pytest.approx(distance(array, result), rel=1e-3, abs=0)
    assert not result.error_is_bound


@pytest.mark.parametrize(("power_iters", "is_exact"), [(1, True), (0, False)])
def test_a_short_mode_with_many_columns_gets_its_exact_basis(power_iters, is_exact):
    array = dense.sample("normal", (20, 200, 200))
    result = compress(array, (2, None, None), method="r-sthosvd", power_iters=power_iters)
    values = np.linalg.svdvals(array.reshape(20, -1))
    best = np.linalg.norm(values[2:]) / np.linalg.norm(values)
    assert (result.relative_error == pytest.approx(best, rel=1e-10)) == is_exact
