"""Methods that start on a sample, against the same methods without one."""

import numpy as np
import pytest
import sparse

from dense_reference import assert_sound, uneven
from spartucker import compress
from spartucker.tensors import sample

SHAPES = [(40, 50, 120), (6, 8, 3000), (12, 10, 14, 60)]
OPTIONS = [{}, {"nonnegative": True}, {"method": "hooi"}, {"method": "hooi", "sweeps": 3}]


@pytest.fixture
def both(monkeypatch):
    def cold_and_warm(array, rank, **options):
        monkeypatch.undo()
        cold = compress(sparse.COO(array), rank, **options)
        monkeypatch.setattr(sample, "_LEAST_ENTRIES", 0)
        return cold, compress(sparse.COO(array), rank, **options)

    return cold_and_warm


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("shape", SHAPES)
def test_a_sample_costs_little_accuracy_and_the_error_is_the_tensors(both, shape, options):
    # Either may end in the better local optimum.
    excesses = []
    for seed in range(5):
        cold, warm = both(array := uneven(shape, seed), 3, **options)
        assert_sound(array, warm)
        excesses.append(warm.relative_error - cold.relative_error)
    assert np.count_nonzero(excesses) >= 3
    assert np.median(excesses) < 0.002


def test_an_uncompressed_mode_stays_so(both):
    array = uneven(SHAPES[0])
    cold, warm = both(array, (None, 3, 3))
    assert_sound(array, warm)
    assert warm.uncompressed == (0,)
    assert cold.relative_error != warm.relative_error < cold.relative_error + 0.01


@pytest.mark.parametrize("options", OPTIONS)
def test_slices_that_the_sample_misses_get_their_rows(both, options):
    array = uneven(SHAPES[0])
    array[:10] *= 1e-6
    cold, warm = both(array, 3, **options)
    assert (warm.factors[0].any(axis=1) == array.any(axis=(1, 2))).all()
    assert warm.relative_error != cold.relative_error


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_tensor_of_nearly_low_rank_is_not_left_to_a_sample(both, noise, options):
    cold, warm = both(uneven(SHAPES[0], noise=noise), 3, **options)
    np.testing.assert_array_equal(warm.todense(), cold.todense())


@pytest.mark.parametrize("options", [{"refit": 0}, {"power_iters": 0}, {"method": "sp-hosvd"}])
def test_the_papers_variants_never_sample(both, options):
    cold, warm = both(uneven(SHAPES[0]), 3, **options)
    np.testing.assert_array_equal(warm.todense(), cold.todense())
