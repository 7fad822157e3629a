import numpy as np
import pytest
from numpy.testing import assert_allclose

from data_scripts import plain


@pytest.fixture
def model():
    random = np.random.default_rng(0)
    core = random.standard_normal((3, 3, 3))
    factors = [random.standard_normal((size, 3)) for size in (8, 11, 6)]
    return core, factors, np.einsum("abc,ia,jb,kc", core, *factors)


def test_entries_equal_einsums(model):
    core, factors, dense = model
    assert_allclose(plain.multiply_out(core, factors), dense)
    assert_allclose(plain.contract_rows(core, factors, np.argwhere(dense)), dense.ravel())


def test_both_errors_equal_the_residuals_norm(model):
    core, factors, dense = model
    tensor = np.where(dense > 0, dense, 0)
    expected = pytest.approx(np.linalg.norm(tensor - dense) / np.linalg.norm(tensor))
    assert plain.true_error(tensor, (core, factors)) == expected
    assert plain.sparse_error(np.argwhere(tensor), dense[dense > 0], core, factors) == expected


def test_published_sp_sthosvd_recovers_a_low_rank_tensor_from_its_own_entries(model):
    *_, dense = model
    core, factors = plain.published_sp_sthosvd(np.argwhere(dense), dense.ravel(), 3)
    assert_allclose(np.einsum("abc,ia,jb,kc", core, *factors), dense, atol=1e-9)
    assert np.isin(core, dense).all()
    assert max(np.abs(factor).max() for factor in factors) <= 2
