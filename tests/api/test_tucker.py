import pickle

import numpy as np
import pytest
import sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dense_reference import SP_METHODS, expand, low_rank, sample, shuffled, true_error, unfold
from spartucker import compress, load
from spartucker.errors import BudgetError, InputError, OptionError, ToleranceError
from spartucker.options import METHODS

ARRAY = low_rank((14, 9, 11), (3, 3, 3), noise=0.1) * (np.arange(9) != 4)[:, None]
CASES = [*((method, 4) for method in METHODS), ("sp-sthosvd", (4, None, 4)), ("hooi", (None, 4, 4))]


@pytest.fixture(scope="module", params=CASES, ids=str)
def result(request):
    method, rank = request.param
    return compress(shuffled(ARRAY), rank, method=method)


@pytest.fixture(scope="module")
def cube():
    return compress(shuffled(sample("normal", (4, 4, 4, 4))), (2, None, 3, 2))


numbers = st.integers(-4, 3)
parts = st.one_of(
    st.integers(-5, 4),
    st.slices(4),
    st.sampled_from([None, ..., np.eye(4, dtype=bool), np.array([[0], [3]], np.uint8)]),
    st.lists(numbers, max_size=2),
    st.lists(st.booleans(), min_size=4, max_size=4),
)


@settings(max_examples=400)
@given(key=st.lists(parts, max_size=5).map(tuple))
def test_indexing_follows_numpy(cube, key):
    try:
        expected = expand(*cube)[key]
    except IndexError:
        with pytest.raises(IndexError):
            cube[key]
    else:
        assert_allclose(cube[key], expected, atol=1e-12, strict=True)


def test_entries_equal_the_dense_product(result):
    dense = expand(*result)
    coords = np.random.default_rng(0).integers(-9, 9, (200, 3))
    assert_allclose(result.todense(), dense, atol=1e-12)
    assert_allclose(np.asarray(result), dense, atol=1e-12)
    assert_allclose(result.values_at(coords), dense[tuple(coords.T)], atol=1e-12)
    assert isinstance(result[1, 2, 3], float)
    assert result.values_at([]).shape == (0,)


@pytest.mark.parametrize("wrap", [np.asarray, shuffled])
def test_errors_against_another_tensor(result, wrap):
    other = sample("counts", ARRAY.shape)
    assert result.error(wrap(other)) == pytest.approx(true_error(other, result))
    for mode in range(3):
        expected = np.linalg.norm(unfold(other - expand(*result), mode), axis=1)
        assert_allclose(result.slice_errors(wrap(other), mode), expected, atol=1e-10)


@pytest.mark.parametrize("mode", [0, 1, -1])
def test_transform_is_least_squares(result, mode):
    core, factors = result.core, list(result.factors)
    new = np.take(sample("counts", ARRAY.shape), [0, 1], mode)
    factors[mode] = np.eye(result.rank[mode])
    expected = unfold(new, mode) @ np.linalg.pinv(unfold(expand(core, factors), mode), 1e-10)
    assert_allclose(result.transform(shuffled(new), mode), expected, atol=1e-8)


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_tensor_of_a_far_other_scale(scale):
    result = compress(ARRAY * scale, 3)
    assert_allclose(result.transform(ARRAY, 0) * scale, compress(ARRAY, 3).transform(ARRAY, 0))
    expected = np.linalg.norm(expand(*result) / scale) / np.linalg.norm(ARRAY) * scale
    assert result.error(ARRAY) == pytest.approx(max(expected, 1))
    norms = np.linalg.norm(unfold(expand(*result) / scale, 0), axis=1)
    assert_allclose(result.slice_errors(np.zeros(ARRAY.shape), 0) / scale, norms)


def test_tables_are_matched_by_label(tmp_path):
    rows = [f"d{i},{'abc'[j]},{i * j % 5 + 1}" for i in range(4) for j in range(3)]
    for name, lines in [("all", rows), ("last", rows[:-3:-1])]:
        (tmp_path / f"{name}.csv").write_text("\n".join(["day,kind,n", *lines]))
    read = {"modes": ["day", "kind"], "value": "n"}
    result = compress(tmp_path / "all.csv", 2, **read)
    last = np.zeros((4, 3))
    last[3, 1:] = 4, 2
    assert result.error(tmp_path / "last.csv", **read) == pytest.approx(true_error(last, result))
    assert_allclose(
        result.transform(tmp_path / "last.csv", 0, **read), result.transform(last[3:], 0)
    )


def test_orthonormalize_keeps_the_approximation(result):
    new = result.orthonormalize()
    assert_allclose(expand(*new), expand(*result), atol=1e-11)
    assert new.selected is None
    for factor in new.factors:
        assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-13)


@pytest.mark.parametrize("options", [{"rank": 2}, {"rank": (3, 2, None)}, {"tol": 0.7}])
def test_recompressed_error_is_true_or_marked_as_a_bound(result, options):
    new = result.recompress(**options)
    error = true_error(ARRAY, new)
    assert np.prod(new.rank) < np.prod(result.rank)
    assert new.error_is_bound == (result.method in SP_METHODS)
    assert error <= new.relative_error + 1e-12 <= options.get("tol", 2)
    assert new.error_is_bound or new.relative_error == pytest.approx(error)


def test_pickled_and_stored_copies_behave_alike(result, tmp_path):
    result.save(tmp_path / "x.zarr")
    lazy = load(tmp_path / "x.zarr", lazy=True)
    pickled = [pickle.loads(pickle.dumps(each)) for each in (result, lazy)]
    for copy in (load(tmp_path / "x.zarr"), lazy, *pickled):
        assert repr(copy) == repr(result)
        assert_allclose(copy[[3, 1], 2], result[[3, 1], 2], atol=1e-13)
    assert lazy.error(ARRAY) == pytest.approx(result.relative_error)
    assert_array_equal(lazy.recompress(2).core, result.recompress(2).core)


def test_refusals(cube):
    with pytest.raises(InputError, match=r"\(n, 4\)"):
        cube.values_at([[0, 0, 0]])
    with pytest.raises(IndexError, match="index 4 is out of bounds for mode 3"):
        cube.values_at([[0, 0, 0, 4]])
    with pytest.raises(InputError, match="3 modes, but the result has 4"):
        cube.error(ARRAY)
    with pytest.raises(OptionError, match="mode"):
        cube.slice_errors(ARRAY, 4)
    with pytest.raises(ToleranceError, match="already"):
        cube.recompress(tol=1e-3)


def test_block_that_cannot_fit_is_refused():
    result = compress(sparse.COO([[5], [6], [7]], [2.0], (100_000,) * 3), 1)
    assert result[5, 6].sum() == 2
    for densify in (result.todense, lambda: np.asarray(result)):
        with pytest.raises(BudgetError, match="values_at"):
            densify()


def test_narrow_index_types_reach_long_modes():
    result = compress(np.arange(600.0).reshape(300, 2), 2)
    assert_allclose(result.values_at(np.array([[-1, 1], [127, 0]], np.int8)), [599, 254])
