import numpy as np
import pytest
from numpy.testing import assert_allclose

from spartucker_kernels.products import gather, pair, scatter


@pytest.fixture(params=[8, 16, 24, 32, 56])
def columns(request):
    return request.param


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("lookup", [False, True])
def test_the_three_products_equal_plain_loops(columns, width, lookup):
    random = np.random.default_rng(0)
    lengths = [1, 0, 150, 7, 64, 2]
    starts = np.cumsum([0, *lengths]).astype(np.uint32)
    count = int(starts[-1])
    rows = random.integers(0, 40, count).astype(np.uint32)
    values = random.normal(size=(40 if lookup else count, width))
    matrix = random.normal(size=(count if lookup else 40, columns))
    vectors = random.normal(size=(len(lengths), width, columns))

    gathered, paired = np.zeros_like(vectors), values.copy()
    scattered = np.zeros_like(matrix) if lookup else matrix.copy()
    for entry, fibre in enumerate(np.repeat(np.arange(len(lengths)), lengths)):
        value, row = (rows[entry], entry) if lookup else (entry, rows[entry])
        gathered[fibre] += np.outer(values[value], matrix[row])
        scattered[row] += values[value] @ vectors[fibre]
        paired[value] += vectors[fibre] @ matrix[row]

    flat = vectors.reshape(-1, columns)
    out = np.full_like(flat, np.nan)
    gather(starts, rows, values, lookup, matrix, out)
    assert_allclose(out, gathered.reshape(flat.shape), atol=1e-12)
    out = matrix.copy()
    scatter(starts, rows, values, lookup, flat, out)
    assert_allclose(out, scattered, atol=1e-12)
    out = values.copy()
    pair(starts, rows, out, lookup, flat, matrix)
    assert_allclose(out, paired, atol=1e-12)
