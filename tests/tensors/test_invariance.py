import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spartucker import compress
from spartucker.options import METHODS


@pytest.mark.parametrize("method", METHODS)
def test_spilling_threads_and_line_order_change_nothing(method, cramp, tmp_path):
    random = np.random.default_rng(0)
    coords = np.unique((random.random((900, 3)) ** 2 * [25, 30, 140]).astype(int), axis=0)
    lines = np.column_stack([coords + 1, np.ones(len(coords), int)])
    np.savetxt(tmp_path / "sorted.tns", lines, "%d")
    np.savetxt(tmp_path / "shuffled.tns", random.permutation(lines), "%d")
    options = {"method": method, "sweeps": 2, "refit": 2, "scratch": tmp_path / "scratch"}

    first = compress(tmp_path / "sorted.tns", 3, threads=1, **options)
    cramp()
    second = compress(tmp_path / "shuffled.tns", 3, threads=3, **options)

    assert second.relative_error == pytest.approx(first.relative_error, abs=1e-9)
    assert_array_equal(second.selected, first.selected)
    assert not list((tmp_path / "scratch").iterdir())
