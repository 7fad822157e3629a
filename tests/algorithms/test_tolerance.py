import numpy as np
import pytest

from dense_reference import assert_sound, hilbert, sample, shuffled, true_error, with_spectrum
from spartucker import compress
from spartucker.errors import ToleranceError
from spartucker.options import METHODS

HILBERT = hilbert(40, 30, 25)
NOISE = sample("counts", (30, 25, 20))


@pytest.mark.parametrize("tol", [1e-2, 1e-7, 1e-12])
@pytest.mark.parametrize("method", METHODS)
def test_tolerance_is_met_at_a_low_rank(method, tol):
    result = compress(HILBERT, tol=tol, method=method)
    assert true_error(HILBERT, result) <= tol
    assert max(result.rank) <= 2 - np.log10(tol)


@pytest.mark.parametrize("method", METHODS)
def test_zero_leaves_a_mode_uncompressed(method):
    result = compress(shuffled(HILBERT), tol=(1e-3, 0, 1e-4), method=method)
    assert_sound(HILBERT, result)
    assert result.uncompressed == (1,)
    assert result.rank[1] == 30
    assert result.relative_error <= np.hypot(1e-3, 1e-4)


@pytest.mark.parametrize("block_size", [1, 7])
@pytest.mark.parametrize("method", ["hosvd", "r-hosvd"])
def test_rank_is_the_smallest_that_will_do(method, block_size):
    matrix = with_spectrum(200, 150, 0.5 ** np.arange(40))
    result = compress(matrix, tol=(1.2 * 0.5**10, 0), method=method, block_size=block_size)
    assert result.rank == (10, 150)


@pytest.mark.parametrize("method", METHODS)
def test_max_rank_ends_with_the_rank_and_error_reached(method):
    with pytest.raises(ToleranceError, match=r"out of reach.*rank 3.* 0\.\d+.*`max_rank`"):
        compress(shuffled(NOISE), tol=0.1, max_rank=3, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_tolerance_below_rounding_is_refused(method):
    with pytest.raises(ToleranceError, match="out of reach"):
        compress(HILBERT, tol=1e-18, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_noise_beyond_an_exact_rank_does_not_count_as_error(method):
    for seed in range(4):
        array = sample("rank 1", (15, 6, 14), seed)
        assert compress(array, tol=1e-11, block_size=1, method=method).rank == (1, 1, 1)
