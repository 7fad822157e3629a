import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from readers.collecting import collect
from spartucker.errors import StoreError
from spartucker.store.exports.text import write_lines, write_tns
from spartucker.tensors.source import Entries


def test_lines_are_one_based_and_values_short():
    stream = io.BytesIO()
    coords = np.array([[0, 9], [99, 2**32 - 2], [1, 1], [2, 2], [3, 3]])
    write_lines(stream, coords, np.array([3, -0.1, -120, 1e300, 0]))
    assert stream.getvalue() == b"1 10 3\n100 4294967295 -0.1\n2 2 -120\n3 3 1e+300\n4 4 0\n"


@pytest.mark.parametrize("name", ["x.tns", "x.TNS.gz"])
def test_a_written_file_reads_back_exactly_here_and_in_numpy(tmp_path, name):
    rng, count = np.random.default_rng(0), 40_000
    coords = rng.integers(0, [5, 1000, 2**31], (count, 3), np.uint32)
    values = rng.normal(size=count) * 10.0 ** rng.integers(-300, 300, count)
    values[::2] = rng.integers(-(2**54), 2**54, count // 2)
    batches = [Entries(coords[part], values[part]) for part in np.s_[:0, :7, 7:]]
    write_tns(batches, tmp_path / name, shape=(9, 1000, 2**32 - 1))
    tensor = collect(tmp_path / name, size=count)
    assert tensor.shape == (9, 1000, 2**32 - 1)
    assert_array_equal(np.column_stack([tensor.coords, tensor.values]), np.c_[coords, values])
    assert_array_equal(np.loadtxt(tmp_path / name), np.c_[coords + 1, values])


def test_an_all_zero_tensor_keeps_its_shape(tmp_path):
    write_tns([], tmp_path / "x.tns", shape=(2, 3))
    assert collect(tmp_path / "x.tns").shape == (2, 3)


def test_a_failure_leaves_the_old_file(tmp_path):
    def failing():
        yield Entries(np.zeros((1, 2), np.uint32), np.ones(1))
        raise KeyboardInterrupt

    (path := tmp_path / "x.tns").write_text("old")
    with pytest.raises(StoreError, match="`force`"):
        write_tns([], path, shape=(1, 1))
    with pytest.raises(KeyboardInterrupt):
        write_tns(failing(), path, shape=(1, 1), force=True)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
