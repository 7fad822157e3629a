"""The methods whose core is made of the tensor's own entries."""

import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose, assert_array_equal

from dense_reference import (
    SP_METHODS,
    assert_sound,
    expand,
    hilbert,
    low_rank,
    sample,
    shuffled,
    unfold,
)
from spartucker import compress
from spartucker.options import SELECTIONS

COUNTS = sample("counts", (30, 25, 20))
PUBLISHED = {"oversample": 0, "power_iters": 0, "refit": 0}


@pytest.mark.parametrize("options", [{"refit": 0}, PUBLISHED])
@pytest.mark.parametrize("method", SP_METHODS)
def test_without_refit_factors_hold_an_identity_and_nothing_above_2(method, options):
    result = compress(shuffled(COUNTS), 6, method=method, **options)
    assert_sound(COUNTS, result)
    for factor, rows in zip(result.factors, result.selected, strict=True):
        assert_array_equal(factor[rows], np.eye(6))
        assert np.abs(factor).max() <= 2


@pytest.mark.parametrize("method", ["sp-sthosvd", "sp-hosvd"])
def test_refit_lowers_the_error_and_keeps_the_selection(method):
    results = [compress(shuffled(COUNTS), 5, method=method, refit=count) for count in (0, 1, 4)]
    assert results[0].relative_error > results[1].relative_error > results[2].relative_error
    assert_array_equal(results[0].selected, results[2].selected)


def test_last_refitted_factor_is_the_least_squares_one():
    core, factors = compress(shuffled(COUNTS), 5)
    design = unfold(expand(core, [np.eye(5), *factors[1:]]), 0)
    assert_allclose(factors[0], unfold(COUNTS, 0) @ np.linalg.pinv(design), atol=1e-9)


@pytest.mark.parametrize("select", SELECTIONS)
@pytest.mark.parametrize("method", SP_METHODS)
def test_every_rule_recovers_exact_low_rank_and_avoids_empty_slices(method, select):
    array = low_rank((30, 20, 25), (3, 4, 2))
    array[::2] = 0
    result = compress(shuffled(array), 6, method=method, select=select)
    assert_sound(array, result)
    assert result.rank == (3, 4, 2)
    assert result.relative_error < 1e-11
    assert sum("numerical rank" in warning for warning in result.warnings) == 3


@pytest.mark.parametrize("dtype", [bool, "u1", "i4", "i8", "f4", "f8"])
@pytest.mark.parametrize("wrap", [np.asarray, sparse.COO.from_numpy])
def test_core_has_the_type_and_bits_of_the_input(dtype, wrap):
    array = (COUNTS * np.pi).astype(dtype)
    result = compress(wrap(array), 4, method="sp-sthosvd")
    assert result.core.dtype == dtype
    assert result.core.todense().tobytes() == array[np.ix_(*result.selected)].tobytes()


@pytest.mark.parametrize("rank", [(8, 3, 8), (10, 4, 6)])
@pytest.mark.parametrize("method", SP_METHODS)
def test_error_is_exact_where_the_terms_of_the_core_cancel(method, rank):
    array = hilbert(19, 181, 19)
    assert_sound(array, compress(array, rank, method=method))
