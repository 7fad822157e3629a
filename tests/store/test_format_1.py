"""Stores in format 1, which every later version must read. They are never written again."""

from pathlib import Path

import numpy as np
import pytest
import sparse
import zarr
from numpy.testing import assert_array_equal

from spartucker import load
from spartucker.options import ReadOptions
from spartucker.readers.sources import open_source
from spartucker.runtime.job import Job
from spartucker.store import verify_store
from spartucker.tensors.source import Description
from stored_samples import assert_same_result, drain, make_result

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"

RESULTS = {
    "sparse-core.zarr": make_result(
        core=sparse.COO(
            [[0, 1, 1], [1, 0, 1], [0, 0, 0]],
            [3.0, -0.1, 1e200],
            (2, 2, 1),
            sorted=True,
            has_duplicates=False,
        ),
        factors=[np.arange(6.0).reshape(3, 2) / 7, np.eye(4, 2), np.array([[1.0], [-2.0]])],
        selected=[np.array([0, 2]), np.array([0, 1]), np.array([0])],
        relative_error=0.25,
        method="sp-sthosvd",
        parameters={"seed": 0, "refit": 2},
        source_nnz=9,
        source_norm=1e200,
        labels=(["007", "NA", "Zürich"], None, ["no", "yes"]),
        mode_names=("place", "hour", "answer"),
        warnings=("a warning",),
    ),
    "dense-core.zarr": make_result(
        core=np.arange(6, dtype=np.float32).reshape(2, 3),
        factors=[np.arange(8.0).reshape(4, 2) / 7, np.eye(3)],
        uncompressed=(1,),
        relative_error=1e-7,
        error_is_bound=True,
        method="r-sthosvd",
        source_nnz=12,
        source_norm=2.5,
    ),
}


@pytest.mark.parametrize("name", RESULTS)
def test_result_opens_whole(name):
    verify_store(FIXTURES / name)
    assert_same_result(load(FIXTURES / name), RESULTS[name])
    factor = zarr.open_group(FIXTURES / name, mode="r")["factors/0"]
    assert_array_equal(factor[...], RESULTS[name].factors[0])


def test_tensor_opens_whole():
    verify_store(FIXTURES / "tensor.zarr")
    array, description = drain(open_source(FIXTURES / "tensor.zarr", ReadOptions(), Job()))
    assert np.flatnonzero(array).tolist() == array[array != 0].tolist() == [1, 6, 11, 16, 21]
    assert description == Description(
        (2, 3, 4), None, np.dtype(np.int16), (["a", "b"], None, None), ("x", "y", "z")
    )
