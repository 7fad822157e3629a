import numpy as np
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

from spartucker.linalg.gaussian import gaussian_rows, salts, tags

KEYS = np.ascontiguousarray(np.indices((100, 100), np.uint32).reshape(2, -1).T)


def block(keys, first=0, count=16, seed=0, modes=(0, 1)):
    row_tags = tags(np.ascontiguousarray(keys), salts(seed, 2, modes))
    return gaussian_rows(row_tags, first, count).copy()


def test_known_answer_is_box_muller_of_splitmix64():
    words = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]  # from seed 0
    radii = np.sqrt([-2 * np.log(((word >> 33) + 0.5) / 2**31) for word in words])
    points = radii * np.exp([2j * np.pi * (word % 2**32) / 2**32 for word in words])
    assert_allclose(
        gaussian_rows(np.zeros(1, np.uint64), 0, 8)[0, 2:], points.view(float), atol=1e-5
    )


def test_values_are_standard_normal_and_uncorrelated():
    values = block(KEYS)
    assert scipy.stats.kstest(values.ravel(), "norm").pvalue > 1e-3
    joined = np.hstack(
        [values, np.roll(values, 1, 0), np.roll(values, 100, 0), block(KEYS, seed=1)]
    )
    assert_allclose(joined.T @ joined / len(KEYS), np.eye(64), atol=0.06)


def test_block_equals_slice():
    assert_array_equal(block(KEYS[37:90:3], 6, 8), block(KEYS)[37:90:3, 6:14])


def test_layout_of_the_keys_does_not_matter():
    assert_array_equal(block(KEYS[:, ::-1], modes=(1, 0)), block(KEYS))
