import numpy as np
import pytest
import sparse
from numpy.testing import assert_array_equal

from spartucker.api.inputs import open_tensor
from spartucker.errors import InputError
from spartucker.options import ReadOptions


def write(path, coords, values):
    np.savetxt(path, np.column_stack([coords, values]), "%.17g")
    return path


@pytest.mark.parametrize("lead", [0, 1, 2])
@pytest.mark.parametrize("lines", ["sorted", "shuffled", "in halves"])
def test_blocks_hold_whole_fibres_with_duplicates_summed(job, tmp_path, lead, lines):
    random = np.random.default_rng(lead)
    coords = (random.random((3000, 3)) ** 2 * [9, 7, 150]).astype(int)
    values = random.integers(-2, 4, len(coords))
    if lines != "shuffled":
        parts = np.array_split(coords, 1 if lines == "sorted" else 2)
        coords = np.concatenate([part[np.lexsort(part.T[::-1])] for part in parts])
    expected = np.zeros(coords.max(axis=0) + 1)
    np.add.at(expected, tuple(coords.T), values)

    path = write(tmp_path / "x.tns", coords + 1, values)
    tensor = open_tensor(path, ReadOptions(), job, choose_lead=lambda _: lead).tensor

    keys = [key for block in tensor.blocks for key in block.keys().tolist()]
    assert keys == np.argwhere(expected.any(axis=lead)).tolist()
    assert_array_equal(tensor.to_coo().todense(), expected)
    assert tensor.moments[:2] == (np.count_nonzero(expected), expected.sum())
    assert "duplicate" in job.warnings[0]


def test_duplicates_far_apart_are_counted(job, tmp_path):
    coords = np.argwhere(np.ones((20, 20))) + 1
    path = write(tmp_path / "x.tns", np.vstack([coords, coords[:3], coords[:1]]), np.ones(404))
    assert open_tensor(path, ReadOptions(), job).tensor.moments.nnz == 400
    assert job.warnings[0].startswith("4 duplicate entries were summed")


def test_an_explicit_zero_counts_for_the_shape_only(job, tmp_path):
    path = write(tmp_path / "x.tns", [[1, 1], [7, 9]], [2.5, 0])
    given = open_tensor(path, ReadOptions(), job)
    assert (given.tensor.shape, given.tensor.moments.nnz) == ((7, 9), 1)


def test_a_shape_beyond_a_linear_index(job):
    shape = (2**32 - 1, 2**32 - 1, 2**20)
    coords = np.array([[0, 5, 2**32 - 2], [2**32 - 2, 5, 1], [3, 2**20 - 1, 0]])
    array = sparse.COO(coords, [1.0, 2.0, 3.0], shape, sorted=True, has_duplicates=False)
    tensor = open_tensor(array, ReadOptions(), job, choose_lead=lambda _: 0).tensor
    assert_array_equal(tensor.to_coo().coords, coords)


def test_duplicates_that_overflow_are_refused(job, tmp_path):
    path = write(tmp_path / "x.tns", [[1, 1], [1, 1]], [1.5e308, 1.5e308])
    with pytest.raises(InputError, match="more than float64 holds"):
        open_tensor(path, ReadOptions(), job)


def test_compact_renumbers_and_keeps_the_old_indices_as_labels(job, tmp_path):
    path = write(tmp_path / "x.tns", [[5, 900], [70, 2], [70, 900]], [1, 2, 3])
    given = open_tensor(path, ReadOptions(compact=True), job)
    assert given.tensor.to_coo().todense().tolist() == [[0, 1], [2, 3]]
    assert [list(labels) for labels in given.description.labels] == [["5", "70"], ["2", "900"]]


def test_a_dense_nan_is_located(job):
    array = np.ones((4, 5, 6))
    array[2, 0, 3] = np.nan
    with pytest.raises(InputError, match=r"\[2, 0, 3\]"):
        open_tensor(array, ReadOptions(), job)
