import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from dense_reference import with_spectrum
from spartucker.errors import InputError, OptionError, ToleranceError
from spartucker.linalg import adaptive_range_finder, randomized_svd, strong_rrqr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SPECTRA = {
    "low rank": np.array([5.0, 3, 1]),
    "noisy": np.append([5.0, 4, 3, 2, 1], np.full(60, 1e-3)),
    "slow decay": 1 / np.sqrt(np.arange(1, 71)),
    "fast decay": 0.1 ** np.arange(16),
}


@pytest.mark.parametrize("scale", [1, 1e200, 1e-200])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("regime", SPECTRA)
def test_randomized_svd_is_near_the_best(regime, wrap, scale):
    matrix = with_spectrum(90, 70, SPECTRA[regime])
    left, values, right = randomized_svd(wrap(matrix * scale), 5)
    identity = np.eye(min(5, len(SPECTRA[regime])))
    assert_allclose([left.T @ left, right @ right.T], [identity, identity], atol=1e-13)
    missed = np.linalg.norm(matrix - left * (values / scale) @ right)
    assert missed <= 1.03 * np.linalg.norm(SPECTRA[regime][5:]) + 1e-13


@pytest.mark.parametrize("tol", [0.5, 2e-2, 2e-7, 2e-12])
@pytest.mark.parametrize("regime", SPECTRA)
def test_range_finder_meets_the_tolerance_with_few_columns(regime, tol):
    values = SPECTRA[regime]
    matrix, allowed = with_spectrum(90, 70, values), tol * np.linalg.norm(values)
    basis = adaptive_range_finder(matrix, tol, block_size=3)
    assert np.linalg.norm(matrix - basis @ (basis.T @ matrix)) <= allowed
    fewest = sum(np.linalg.norm(values[rank:]) > allowed for rank in range(len(values)))
    assert basis.shape[1] <= fewest + 2


@pytest.mark.parametrize("eta", [1, 1.05, 2])
@pytest.mark.parametrize("regime", SPECTRA)
def test_strong_rrqr_interpolates_with_small_entries(regime, eta):
    matrix = with_spectrum(300, 70, SPECTRA[regime])
    rows, factor = strong_rrqr(matrix, eta=eta)
    assert_allclose(factor @ matrix[rows], matrix, atol=1e-12)
    assert_array_equal(factor[rows], np.eye(len(rows)))
    assert np.abs(factor).max() <= eta


def test_ties_go_to_the_lowest_row():
    assert strong_rrqr(np.tile(np.eye(3), (4, 1)))[0].tolist() == [0, 1, 2]


def test_zeros_have_rank_zero():
    zeros = np.zeros((40, 30))
    assert [part.shape for part in randomized_svd(zeros, 2)] == [(40, 0), (0,), (0, 30)]
    assert adaptive_range_finder(zeros, 0.1).shape == strong_rrqr(zeros)[1].shape == (40, 0)


@pytest.mark.parametrize("matrix", [np.ones(3), np.ones((0, 3)), [[np.nan]], [[np.inf]], [[1j]]])
def test_unfit_matrix_is_refused(matrix):
    with pytest.raises(InputError, match="matrix must be"):
        randomized_svd(matrix, 1)


def test_refusals_name_the_argument():
    with pytest.raises(OptionError, match="rank"):
        randomized_svd(np.eye(3), 0)
    with pytest.raises(OptionError, match="eta"):
        strong_rrqr(np.eye(3), eta=0.5)
    with pytest.raises(ToleranceError, match=r"rank 10 leaves an error of 0\.866"):
        adaptive_range_finder(np.eye(40), 0.1, max_rank=10)
