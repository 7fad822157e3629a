"""Files of named arrays and the arrays of other libraries, each made by its own library."""

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from spartucker.errors import InputError
from spartucker.options import ReadOptions
from spartucker.readers.sources import open_source
from spartucker.runtime.job import Job
from spartucker.tensors.source import DenseSource
from stored_samples import drain

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

CUBE = np.random.default_rng(0).poisson(0.7, (6, 5, 4)).astype(float)
CUBE[0, 0, 0] = CUBE[-1, -1, -1] = 2
INDICES, VALUES = np.argwhere(CUBE), CUBE[CUBE != 0]
COORDS = {"day": pd.date_range("2024-01-30", periods=6), "kind": list("abcd")}
GAPPED = xr.DataArray(np.where(CUBE, CUBE, np.nan), COORDS, ("day", "x", "kind"), "rain")
LABELS = (list(COORDS["day"].strftime("%Y-%m-%d")), None, COORDS["kind"])
MISSING = f"{np.sum(CUBE == 0)} of 120 cells are missing"
PACKED = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 10, "_FillValue": -999}


def check(source, expected=CUBE, warning=None, **options):
    """Read a source, compare it, and return what has its labels and names."""
    with Job() as job:
        opened = open_source(source, ReadOptions(**options), job)
        if isinstance(opened, DenseSource):
            array = opened.array[(slice(None),) * len(opened.array.shape)]
        else:
            array, opened = drain(opened)
    assert_array_equal(array, expected)
    assert [warning in each for each in job.warnings] == [True] * bool(warning)
    return opened


@pytest.mark.parametrize("encoding", [PACKED, {"_FillValue": -9999.0}, {}])
@pytest.mark.parametrize("writer", ["netcdf4", "h5netcdf", "scipy", 2, 3])
def test_what_xarray_writes_is_decoded(tmp_path, writer, encoding):
    path = tmp_path / "x"
    if writer in (2, 3):
        GAPPED.to_zarr(path, zarr_format=writer, encoding={"rain": encoding})
        check(path / "rain", warning=MISSING)
    else:
        GAPPED.to_netcdf(path, engine=writer, encoding={"rain": encoding})
    opened = check(path, warning=MISSING)
    assert (opened.labels, opened.mode_names) == (LABELS, GAPPED.dims)


@pytest.mark.parametrize("limits", [{}, {"valid_range": np.int16([0, 99])}, {"valid_min": 0}])
def test_cells_that_netcdf_masks_are_missing(tmp_path, limits):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w") as file:
        dimensions = [file.createDimension(*each) for each in zip("abc", CUBE.shape, strict=True)]
        variable = file.createVariable("v", "i2", dimensions)
        variable.setncatts(limits)
        if limits:
            variable[:] = -5
        for index, value in zip(INDICES, VALUES, strict=True):
            variable[*index] = value
        check(variable, warning=MISSING)
    check(path, warning=MISSING)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"X": CUBE, "n": 3, "name": "text", "v": np.arange(4)}, CUBE),
        ({"X": {"data": CUBE, "size": CUBE.shape}}, CUBE),
        ({"X": {"subs": INDICES + 1.0, "vals": VALUES[:, None], "size": CUBE.shape}}, CUBE),
        ({"Problem": {"A": scipy.sparse.csc_array(CUBE[0]), "id": 3}}, CUBE[0]),
    ],
)
def test_matlab_5(tmp_path, content, expected):
    scipy.io.savemat(tmp_path / "x.mat", content, do_compression=True)
    check(tmp_path / "x.mat", expected)


def test_matlab_7_3_keeps_its_arrays_transposed(tmp_path):
    matrix = scipy.sparse.csc_array(CUBE[0])
    with h5py.File(path := tmp_path / "x.mat", "w", userblock_size=512) as file:
        file["dense"] = CUBE.T
        file["X/subs"], file["X/vals"], file["X/size"] = INDICES.T + 1.0, [VALUES], [[6], [5], [4]]
        file["A/jc"], file["A/ir"], file["A/data"] = matrix.indptr, matrix.indices, matrix.data
        file["A"].attrs["MATLAB_sparse"] = 5
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for variable, expected in {"dense": CUBE, "X": CUBE, "A": CUBE[0]}.items():
        check(path, expected, variable=variable)


def test_several_tensors_are_listed_with_an_option_that_works(tmp_path, info):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["a/x"], file["b"], file["time"] = CUBE, 2 * CUBE, np.arange(6)
    assert "a/x, b)" in info(path)["error"]
    assert info(path, info(path).suggestion).reading == ([6, 5, 4], len(VALUES), CUBE.sum())
    assert "has no tensor 'c'" in info(path, "--variable c")["error"]


@pytest.mark.parametrize(
    "arrays",
    [
        {"indices": INDICES, "values": VALUES, "shape": CUBE.shape},
        {"coords": INDICES.T, "counts": VALUES},
        {"i": INDICES[:, 0], "j": INDICES[:, 1], "k": INDICES[:, 2], "data": VALUES},
    ],
)
def test_indices_and_values_in_a_file(tmp_path, arrays):
    np.savez(tmp_path / "x.npz", **arrays)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.update(arrays)
    check(tmp_path / "x.npz")
    check(tmp_path / "x.h5")


def test_a_list_of_entries_is_no_dense_matrix_in_silence(tmp_path, info):
    np.savez(path := tmp_path / "x.npz", where=INDICES, what=VALUES)
    assert "may be the indices" in info(path)["error"]
    check(path, INDICES, variable="where")
    rows = np.tile(np.column_stack([INDICES + 1, VALUES]), (4, 1))
    np.save(tmp_path / "x.npy", rows)
    scipy.io.savemat(tmp_path / "x.mat", {"rating": rows})
    for source in (rows, tmp_path / "x.npy", tmp_path / "x.mat"):
        check(source, rows, "may list the entries")
    check(rows + 0.5, rows + 0.5)


def test_an_unknown_key_of_binsparse_is_refused(tmp_path):
    group = zarr.open_group(tmp_path / "x.zarr")
    descriptor = {"version": "0.1", "format": "COO", "shape": [2, 2], "index_base": 1}
    group.attrs["binsparse"] = descriptor
    with pytest.raises(InputError, match="unknown key 'index_base'"):
        check(tmp_path / "x.zarr")


def test_tuples():
    for parts in ((INDICES, VALUES), (INDICES.T, VALUES, CUBE.shape), (CUBE.nonzero(), VALUES)):
        check(parts)
    check((INDICES + 1, VALUES), index_base=1)
    check((INDICES + 1, VALUES), np.pad(CUBE, (1, 0)), "`index_base=1`")
    with pytest.raises(InputError, match="`index_base=1`"):
        check((INDICES + 1, VALUES, CUBE.shape))
    with pytest.raises(InputError, match="not whole"):
        check((INDICES + 0.5, VALUES))


def test_xarray_gives_its_dimensions_and_coordinates():
    for source, warning in [
        (GAPPED, MISSING),
        (GAPPED.to_dataset(), MISSING),
        (GAPPED.chunk(2), MISSING),
        (GAPPED.copy(data=sparse.COO(CUBE)), None),
        (GAPPED.copy(data=sparse.COO.from_numpy(GAPPED.data, fill_value=np.nan)), MISSING),
    ]:
        opened = check(source, warning=warning)
        assert (opened.labels, opened.mode_names) == (LABELS, GAPPED.dims)


def test_dask_arrays():
    check(da.from_array(CUBE, 3))
    check(da.from_array(CUBE, 3).map_blocks(sparse.COO))
    check(da.ma.masked_equal(da.from_array(np.where(CUBE, CUBE, -9), 3), -9), warning=MISSING)


def test_torch():
    torch = pytest.importorskip("torch")
    dense = torch.tensor(CUBE, requires_grad=True)
    listed = dense.to_sparse()
    halves = np.tile(INDICES.T, 2), np.tile(VALUES / 2, 2)
    for source in (dense, listed, dense.to_sparse(2), listed.bfloat16()):
        check(source)
    check(torch.sparse_coo_tensor(*halves))
    check((listed.indices(), listed.values(), listed.shape))
    check(dense[0].to_sparse_csr(), CUBE[0])
