"""Every kind of tensor, against dense NumPy."""

import numpy as np
import pytest
import sparse
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from spartucker.api.inputs import open_tensor
from spartucker.options import ReadOptions
from spartucker.tensors import model
from spartucker.tensors.contraction import Contraction
from spartucker.tensors.residual import squared_residuals

SHAPE = (6, 5, 4, 23)
RANKS = (3, 2, 4, 9)


@pytest.fixture
def array():
    random = np.random.default_rng(0)
    occupied = random.random((*SHAPE[:-1], 1)) < 0.7
    return (random.poisson(0.8, SHAPE) * occupied).astype(float)


@pytest.fixture(params=["sparse", "streamed", "dense", "fortran", "mapped", "zarr"])
def tensor(request, array, job, stream, tmp_path):
    if request.param == "streamed":
        stream(5)
    np.save(tmp_path / "x.npy", array.astype(np.uint8))
    source = {
        "sparse": lambda: sparse.COO(array),
        "streamed": lambda: sparse.COO(array),
        "dense": lambda: array,
        "fortran": lambda: np.asfortranarray(array[::-1])[::-1],
        "mapped": lambda: tmp_path / "x.npy",
        "zarr": lambda: zarr.create_array({}, data=array, chunks=(4, 3, 4, 10)),
    }[request.param]()
    return open_tensor(source, ReadOptions(), job).tensor


def unfold(array, mode):
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def times(array, matrices):
    for mode, matrix in enumerate(matrices):
        if matrix is not None:
            array = np.moveaxis(np.tensordot(matrix, array, (1, mode)), 0, mode)
    return array


def test_unfoldings_of_a_shrinking_tensor(tensor, array, job):
    random = np.random.default_rng(1)
    for mode in (1, 3, 0, 2):
        unfolding, matrix = tensor.unfold(mode), unfold(array, mode)
        basis = np.linalg.qr(random.normal(size=(len(matrix), 3))).Q
        assert_allclose(unfolding.gram_product(basis), matrix @ matrix.T @ basis, atol=1e-10)
        assert_allclose(
            unfolding.covariance(basis), basis.T @ matrix @ matrix.T @ basis, atol=1e-10
        )
        assert_allclose(unfolding.norm, np.linalg.norm(matrix))
        copy = open_tensor(array, ReadOptions(), job).tensor.unfold(mode)
        assert_allclose(unfolding.sketch(7, 3, 9), copy.sketch(7, 0, 12)[:, 3:], atol=1e-10)
        tensor = unfolding.project(basis)
        array = times(array, [basis.T if each == mode else None for each in range(4)])
    assert_allclose(tensor.to_array(), array, atol=1e-12)


def test_keeping_rows_leaves_the_original_as_it_was(tensor, array):
    rows = [np.array([0, 4, 5]), np.array([1, 2]), np.array([3]), np.array([2, 7, 11, 22])]
    kept = tensor
    for mode in (3, 0, 1, 2):
        kept = kept.unfold(mode).keep_rows(rows[mode])
    assert_array_equal(kept.to_coo().todense(), array[np.ix_(*rows)])
    assert_array_equal(tensor.to_coo().todense(), array)


def test_slice_norms(tensor, array):
    for mode, squares in enumerate(tensor.squared_slice_norms(range(4))):
        assert_allclose(squares, np.sum(unfold(array, mode) ** 2, axis=1))


@pytest.mark.parametrize("tensor", ["sparse", "streamed", "dense"], indirect=True)
@pytest.mark.parametrize("head", [1, 2, 3])
@pytest.mark.parametrize("uncompressed", [(), (3,), (0, 2)])
def test_contractions_for_every_length_of_head(tensor, array, head, uncompressed, monkeypatch):
    monkeypatch.setattr(model, "_cheapest_head", lambda ranks, fixed, *_: max(head, fixed))
    random = np.random.default_rng(2)
    factors = [
        None if mode in uncompressed else random.normal(size=sizes)
        for mode, sizes in enumerate(zip(SHAPE, RANKS, strict=True))
    ]
    transposed = [None if factor is None else factor.T for factor in factors]
    contraction = Contraction(tensor, uncompressed)
    projected = times(array, transposed)
    assert_allclose(contraction.contract(factors), projected, atol=1e-10)

    dense_core = random.poisson(0.2, projected.shape).astype(float)
    core = sparse.COO(dense_core) if head > 1 else dense_core
    squares = (array - times(dense_core, factors)) ** 2
    for mode in range(4):
        others = [None if each == mode else transposed[each] for each in range(4)]
        expected = unfold(times(array, others), mode) @ unfold(dense_core, mode).T
        if mode in uncompressed:
            expected = np.diag(expected)[:, None]
        assert_allclose(contraction.correlate(core, factors, mode), expected, atol=1e-9)
    for mode in (0, 3):
        found = squared_residuals(contraction, core, factors, mode)
        assert_allclose(found, unfold(squares, mode).sum(axis=1))


def test_a_copy_on_write_map_keeps_its_changes(job, tmp_path):
    np.save(tmp_path / "x.npy", np.zeros((40, 500)))
    array = np.load(tmp_path / "x.npy", mmap_mode="c")
    array[3, 3] = 5
    assert open_tensor(array, ReadOptions(), job).tensor.moments.norm == 5
    assert array[3, 3] == 5
