import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spartucker.tensors.rows import SparseRows

KEYS = [3, -1, np.s_[:], np.s_[3:8], np.s_[8:3], np.s_[::-2], np.s_[2:9, 1], [9, 0, 3, 3], [], ...]


@pytest.mark.parametrize("stored", [[], [0, 3, 7], [9]])
@pytest.mark.parametrize("key", KEYS, ids=str)
def test_sparse_rows_are_indexed_like_the_matrix_with_its_zeros(stored, key):
    dense = np.zeros((10, 2))
    dense[stored] = np.random.default_rng(0).normal(size=(len(stored), 2))
    rows = SparseRows(np.array(stored, np.uint32), dense[stored], 10)
    assert_array_equal(rows[key], dense[key], strict=True)
