import numpy as np
import pytest
from numpy.testing import assert_allclose

from spartucker_kernels.values import add_moments, narrowest_bytes, sum_squares


@pytest.mark.parametrize(
    ("last", "size"),
    [(255, 1), (256, 2), (65535, 2), (65536, 4), (-1, 4), (0.5, 4), (0.1, 8), (2**24 + 1, 8)],
)
def test_the_narrowest_type_holds_every_value(last, size):
    assert narrowest_bytes(np.append(np.ones(3000), last)) == size


def test_a_negative_zero_and_a_tiny_value_are_not_rounded_away():
    assert narrowest_bytes(np.array([-0.0])) == 4
    assert narrowest_bytes(np.array([1e-200])) == 8


def test_moments_equal_numpy():
    values = np.random.default_rng(0).integers(-2, 3, 1001).astype(float)
    moments = np.zeros((3, 64))
    add_moments(values, moments)
    assert moments.sum(axis=1).tolist() == [np.count_nonzero(values), values.sum(), values @ values]


def test_sums_of_squares_equal_numpy():
    values = np.random.default_rng(0).normal(size=(30, 2))
    squares = np.empty(3)
    sum_squares(np.array([0, 1, 19, 30], np.uint32), values, squares)
    assert_allclose(squares, [np.sum(part**2) for part in np.split(values, [1, 19])])
