import numpy as np
import pytest

from dense_reference import low_rank, unfold
from spartucker import bounds, compress
from spartucker.errors import OptionError

SPECTRA = [[9, 4, 3], [2, 9, 5]]  # Beyond ranks 1 and 2, their norms are 5 and 2.


@pytest.mark.parametrize("bound", [bounds.r_hosvd, bounds.r_sthosvd])
def test_orthogonal_bound_is_the_formula_of_the_paper(bound):
    assert bound(SPECTRA, (1, 2), 3) == pytest.approx(np.sqrt(1.5 * 25 + 2 * 4))
    assert bound(SPECTRA, 3) == 0


def test_structure_preserving_bound_is_the_formula_of_the_paper():
    growths, errors = np.sqrt([1 + 4 * 4 * 6, 1 + 4 * 5 * 15]), np.sqrt([1.5 * 25, 2 * 4])
    for order, (first, last) in [((0, 1), (0, 1)), (None, (1, 0))]:
        expected = growths[first] * errors[first] + growths.prod() * errors[last]
        assert bounds.sp_sthosvd(SPECTRA, (10, 20), (1, 2), 3, order) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["r-hosvd", "r-sthosvd"])
def test_mean_error_is_within_the_bound(method):
    array = low_rank((20, 20, 20), (3, 3, 3), noise=0.01)
    spectra = [np.linalg.svdvals(unfold(array, mode)) for mode in range(3)]
    results = [compress(array, 3, method=method, power_iters=0, seed=seed) for seed in range(8)]
    mean = np.mean([result.relative_error * result.source_norm for result in results])
    assert mean <= bounds.r_hosvd(spectra, 3) < 4 * mean


def test_settings_outside_the_theorems_are_refused():
    with pytest.raises(OptionError, match="oversample"):
        bounds.r_hosvd(SPECTRA, 1, oversample=1)
    with pytest.raises(OptionError, match="3 values"):
        bounds.r_hosvd(SPECTRA, (1, 1, 1))
    with pytest.raises(OptionError, match="order"):
        bounds.sp_sthosvd(SPECTRA, (9, 9), 1, order=(1, 1))
