import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from dense_reference import SP_METHODS, assert_sound, sample
from spartucker import compress
from spartucker.algorithms.refit import nonnegative_rows
from spartucker.errors import InputError


def test_the_step_converges_to_scipys_solution():
    random = np.random.default_rng(0)
    design, wanted = random.normal(size=(30, 6)), random.normal(size=(30, 9))
    rows = nonnegative_rows(np.ones((9, 6)), wanted.T @ design, design.T @ design, 300)
    assert_allclose(rows, [nnls(design, each)[0] for each in wanted.T], atol=1e-9)


@pytest.mark.parametrize("method", SP_METHODS)
@pytest.mark.parametrize("kind", ["counts", "binary", "diagonal", "blocks", "zero"])
def test_factors_are_not_negative_and_the_error_is_true(method, kind):
    array = sample(kind, (11, 9, 8))
    result = compress(sparse.COO(array), (4, 3, None), method=method, nonnegative=True)
    assert_sound(array, result)
    assert min(factor.min() for factor in result.factors) >= 0


def test_more_sweeps_never_raise_the_error():
    array = sample("counts", (20, 15, 10))
    errors = [compress(array, 4, nonnegative=True, refit=n).relative_error for n in range(5)]
    assert errors == sorted(errors, reverse=True)


@pytest.mark.parametrize("target", [{"rank": 4, "pack": True}, {"error": 0.25}, {"tol": 0.25}])
def test_every_target_keeps_the_signs(target):
    random = np.random.default_rng(0)
    rates = np.einsum("ir,jr,kr->ijk", *(random.random((n, 3)) ** 3 for n in (40, 30, 20)))
    array = random.poisson(60 * rates)
    result = compress(array, nonnegative=True, **target)
    model = getattr(result, "model", result)
    assert min(factor.min() for factor in model.factors) >= 0 and result[...].min() >= 0
    assert_array_equal(model.core.todense(), array[np.ix_(*model.selected)])


@pytest.mark.parametrize("form", [np.asarray, sparse.COO])
@pytest.mark.parametrize("target", [{"rank": 2}, {"size": 3000}])
def test_a_negative_value_is_refused(form, target):
    with pytest.raises(InputError, match="negative values"):
        compress(form(sample("single", (5, 4, 3))), nonnegative=True, **target)


@pytest.mark.parametrize(
    ("name", "rank", "reference"),
    [
        ("nyc-flights", 6, 0.8588),
        ("fb15k-237", 20, 0.9483),
        ("codex-m", 20, 0.8741),
        ("enron-people", 20, 0.5946),
    ],
)
def test_real_tensors_reach_the_reference_errors(shared_data, name, rank, reference):
    result = compress(shared_data / "real" / f"{name}.tns.gz", rank, nonnegative=True)
    assert result.relative_error <= reference + 0.005
