"""What holds for every method, on any tensor."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dense_reference import KINDS, assert_sound, sample, shuffled, true_error, unfold
from spartucker import compress
from spartucker.options import METHODS

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.parametrize("method", METHODS),
]

LONGEST = {2: 30, 3: 12, 4: 6, 5: 4, 6: 3}
few = settings(max_examples=15)


@st.composite
def arrays(draw):
    order = draw(st.integers(2, 6))
    shape = draw(st.tuples(*[st.integers(1, LONGEST[order])] * order))
    array = sample(draw(st.sampled_from(KINDS)), shape, draw(st.integers(0, 999)))
    if draw(st.booleans()):
        np.moveaxis(array, draw(st.integers(0, order - 1)), 0)[1::2] = 0
    return array * draw(st.sampled_from([1, -1, 1e200, 1e-200]))


def assert_same(first, second):
    assert first.rank == second.rank
    assert first.relative_error == pytest.approx(second.relative_error, abs=1e-9)
    for rows, others in zip(first.selected or [], second.selected or [], strict=True):
        assert_array_equal(rows, others)


@few
@given(array=arrays(), rank=st.integers(1, 7))
def test_sparse_and_dense_input_give_one_sound_result(method, array, rank):
    result = compress(shuffled(array), rank, method=method, threads=1)
    assert_sound(array, result)
    assert max(result.rank) <= rank
    assert_same(result, compress(array, rank, method=method, threads=2))


@few
@given(array=arrays())
def test_rank_above_every_size_gives_the_tensor_back_at_its_own_rank(method, array):
    result = compress(shuffled(array), max(array.shape) + 1, method=method)
    unit = array / (np.abs(array).max() or 1)
    ranks = [max(np.linalg.matrix_rank(unfold(unit, mode)), 1) for mode in range(array.ndim)]
    assert list(result.rank) == ranks
    assert true_error(array, result) < 1e-12
    assert "that is the size of the mode" in result.warnings[0]


@few
@given(array=arrays(), tol=st.sampled_from([0.7, 0.2, 1e-3, 1e-10]))
def test_tolerance_is_met(method, array, tol):
    result = compress(shuffled(array), tol=tol, method=method)
    assert_sound(array, result)
    assert true_error(array, result) <= tol


@pytest.mark.parametrize("kind", KINDS)
def test_scale_changes_neither_selection_nor_error(method, kind):
    array = sample(kind, (13, 1, 10, 9))
    plain = compress(shuffled(array), 2, method=method)
    assert_sound(array, plain)
    assert_same(plain, compress(shuffled(array * 1e200, 1), 2, method=method))
    assert_same(plain, compress(array * 1e-200, 2, method=method))
