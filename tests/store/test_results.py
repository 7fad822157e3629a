import json
import pickle
import subprocess
import sys
import tracemalloc

import binsparse
import numpy as np
import pytest
import sparse
import zarr
from binsparse.conversions import from_sparse, to_sparse
from numpy.testing import assert_array_equal

from spartucker import load
from spartucker.errors import MissingInputError, StoreError
from spartucker.store import kind_of, read_header, verify_store, write_result
from spartucker.tensors.identity import SMALL_IDENTITY, identity
from stored_samples import (
    assert_same_result,
    changed,
    dense_core,
    sample_array,
    sample_result,
    store_array,
)

pytestmark = pytest.mark.filterwarnings("error:::zarr", "error::zarr.errors.ZarrFutureWarning")

LABELS = (["007", "NA", "", "é\n", "日本", "a\0", " x "], None, list("abcde"))


@pytest.mark.parametrize("dense", [False, True])
def test_every_field_round_trips(target, small_chunks, dense):
    result = sample_result(
        dense=dense,
        labels=LABELS,
        mode_names=("a", "b", "ç"),
        warnings=("rank lowered",),
        error_is_bound=True,
        parameters={"seed": 2**70, "tol": 1e-300, "order": [2, 0, 1], "sweeps": None},
    )
    write_result(result, target, origin={"size": np.int64(3)})
    assert_same_result(load(target), result)
    assert read_header(target)["origin"] == {"size": 3}
    assert kind_of(target) == "result"


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("dtype", ["?", "i1", "u2", "i8", "u8", "f2", "f4", "f8"])
def test_core_keeps_its_type_and_plain_zarr_reads_it(target, dense, dtype):
    result = sample_result(dense=dense, dtype=dtype)
    write_result(result, target)
    assert_same_result(load(target), result)
    core = zarr.open_group(target, mode="r")["core"]
    if dense:
        assert_array_equal(core[...], result.core, strict=True)
    else:
        assert_array_equal(core["values"][...], result.core.data)


def test_plain_zarr_reads_every_array(target, small_chunks):
    result = sample_result((7, 30, 5), (3, 20, 2), labels=LABELS)
    write_result(result, target)
    group = zarr.open_group(target, mode="r")
    assert sorted(group.keys()) == ["core", "factors", "labels", "selected"]
    assert group.attrs["spartucker"]["rank"] == [3, 20, 2]
    for mode in range(3):
        assert_array_equal(group[f"factors/{mode}"][...], result.factors[mode], strict=True)
        assert_array_equal(group[f"selected/{mode}"][...], result.selected[mode], strict=True)
    assert group["labels/0"][...].tolist() == LABELS[0]


@pytest.mark.parametrize("rank", [(3, 4), (3, 4, 2), (2, 2, 2, 2, 2)])
def test_core_is_what_the_binsparse_package_writes(target, tmp_path, rank):
    result = sample_result((6,) * len(rank), rank)
    write_result(result, target)
    container = binsparse.ZarrBinsparseContainer(zarr.open_group(target / "core", mode="r"))
    core = to_sparse(binsparse.BinsparseTensor.parse(container))
    assert_array_equal(core.todense(), dense_core(result))

    binsparse.save_binsparse(from_sparse(core), tmp_path / "theirs.zarr")
    theirs = zarr.open_group(tmp_path / "theirs.zarr", mode="r")
    assert dict(container.group.attrs) == dict(theirs.attrs)
    assert sorted(container.group.keys()) == sorted(theirs.keys())


def test_all_zero_chunks_and_an_empty_core_are_stored(target, small_chunks):
    core = sparse.COO(np.empty((2, 0), int), np.empty(0), shape=(2, 2))
    result = sample_result((40, 3), (2, 2), core=core, factors=[np.zeros((40, 2)), np.eye(3, 2)])
    write_result(result, target)
    assert_same_result(load(target), result)
    group = zarr.open_group(target, mode="r")
    assert group["factors/0"].nchunks_initialized == group["factors/0"].nchunks == 5
    assert group["core/values"][...].size == 0


def test_core_whose_cells_overflow_a_linear_index(target):
    coords = np.array([[299, 0]] + [[5, 299]] * 7)
    core = sparse.COO(coords, [1.0, 2.0], (300,) * 8, sorted=True, has_duplicates=False)
    result = changed(sample_result(), core=core, factors=[np.eye(300)] * 8, selected=None)
    write_result(result, target)
    loaded = load(target).core
    assert_array_equal(loaded.coords, coords[:, ::-1])
    assert_array_equal(loaded.data, [2.0, 1.0])


def test_metadata_is_strict_json(target):
    write_result(sample_result(source_norm=np.inf, parameters={"tol": np.float32("nan")}), target)
    for path in target.rglob("zarr.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    assert load(target).source_norm == np.inf


@pytest.mark.parametrize("size", [SMALL_IDENTITY, 100_000])
def test_only_a_small_identity_is_stored(target, size):
    factors = [np.ones((4, 2)), identity(size)]
    result = sample_result(dense=True, core=np.ones((2, size)), factors=factors, uncompressed=(1,))
    write_result(result, target)
    assert ("1" in zarr.open_group(target, mode="r")["factors"]) == (size == SMALL_IDENTITY)
    loaded = load(target)
    assert (loaded.shape, loaded.uncompressed) == ((4, size), (1,))
    assert_array_equal(np.flatnonzero(loaded.factors[1][77]), [77])
    assert_array_equal(loaded.core, result.core)


def test_saving_copies_no_whole_factor(target):
    write_result(sample_result(dense=True), target)
    tall = np.zeros((2_000_000, 2), order="F")
    result = sample_result(dense=True, core=np.eye(2), factors=[tall, np.eye(2)])
    tracemalloc.start()
    write_result(result, target, force=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < tall.nbytes / 8


def test_saving_and_loading_do_not_import_zarr(target):
    write_result(sample_result(dense=True), target)
    script = (
        "import sys; from spartucker import load; from spartucker.store import *;"
        "path = sys.argv[1];"
        "write_result(load(path), path, force=True); sys.exit('zarr' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, target], check=True)


@pytest.mark.parametrize(
    "key",
    [
        3,
        -1,
        np.uint32(29),
        slice(None),
        slice(25, 2, -3),
        slice(5, 5),
        [29, 0, 0, -2],
        [],
        np.array([[1, 20], [20, 3]], np.uint8),
        np.arange(30) % 3 == 0,
        (4, 17),
        (slice(None), 2),
        ([1, 9], [0, 19]),
        (..., 1),
    ],
)
def test_lazy_factor_indexes_as_numpy_does(target, small_chunks, key):
    result = sample_result((30, 30), (20, 2), dense=True)
    write_result(result, target)
    lazy = pickle.loads(pickle.dumps(load(target, lazy=True)))
    assert_array_equal(lazy.factors[0][key], result.factors[0][key], strict=True)


def test_lazy_labels_are_a_sequence(target, small_chunks):
    write_result(sample_result(labels=LABELS), target)
    labels = load(target, lazy=True).labels
    assert (list(labels[0]), labels[1], len(labels[2])) == (LABELS[0], None, 5)
    assert (labels[0][4], list(labels[0][[6, 0]])) == ("日本", [" x ", "007"])
    with pytest.raises(IndexError):
        labels[0][7]


def test_lazy_result_survives_a_change_of_folder(target, monkeypatch):
    write_result(sample_result(), target)
    monkeypatch.chdir(target.parent)
    lazy = load(target.name, lazy=True)
    monkeypatch.chdir(target)
    assert_same_result(lazy, sample_result())


def test_metadata_rewritten_by_zarr_still_verifies(target):
    result = sample_result(labels=LABELS, dtype=np.uint8)
    write_result(result, target)
    group = zarr.open_group(target, mode="r+")
    for node in [group, *dict(group.members(max_depth=None)).values()]:
        node.attrs["note"] = "mine"
    verify_store(target)
    assert_same_result(load(target), result)


def test_other_things_are_not_results(tmp_path):
    store_array(sample_array(), tmp_path / "tensor")
    zarr.save_array(tmp_path / "array", np.eye(2))
    zarr.save_array(tmp_path / "old", np.eye(2), zarr_format=2)
    zarr.open_group(tmp_path / "group")
    (tmp_path / "file").write_text("1 1 1.0")
    kinds = {"tensor": "tensor", "array": "array", "old": "array", "group": None, "file": None}
    for name, kind in kinds.items():
        assert kind_of(tmp_path / name) == kind
        with pytest.raises(StoreError, match=r"not a result|not written by spartucker"):
            load(tmp_path / name)
    assert kind_of(tmp_path / "absent") is None
    with pytest.raises(MissingInputError):
        load(tmp_path / "absent")
