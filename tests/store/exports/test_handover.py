import json
import sys

import numpy as np
import pytest
import pyttb
import scipy.io
import sparse
import tensorly
from numpy.testing import assert_allclose, assert_array_equal

from spartucker import load
from spartucker.errors import BudgetError, MissingExtraError, OptionError, StoreError
from spartucker.store import write_result
from spartucker.store.exports import handover
from spartucker.store.exports.handover import export, to_pyttb, to_tensorly
from spartucker.tensors.identity import identity
from stored_samples import changed, dense_core, sample_result, snapshot

LABELS = (["007", "NA", "é", "日本", "two\nlines", "f", "g"], None, list("abcde"))
TARGETS = ["x.npz", "x.MAT", "x"]


@pytest.fixture(params=["sparse", "integers", "dense", "lazy"])
def result(request, tmp_path_factory):
    dtype = np.uint8 if request.param == "integers" else float
    result = sample_result(dense=request.param == "dense", dtype=dtype, labels=LABELS)
    if request.param != "lazy":
        return result
    write_result(result, path := tmp_path_factory.mktemp("lazy") / "x.zarr")
    return load(path, lazy=True)


def full(result):
    return np.einsum("abc,ia,jb,kc", dense_core(result), *map(np.asarray, result.factors))


def with_large_identity(size):
    core = sparse.COO([[0, 1], [5, size - 1]], [2.0, 3.0], (2, size))
    factors = [np.arange(6.0).reshape(3, 2), identity(size)]
    return sample_result(core=core, factors=factors, selected=None, uncompressed=(1,))


def test_tensorly_rebuilds_the_tensor(result):
    assert_allclose(tensorly.tucker_to_tensor(to_tensorly(result)), full(result), atol=1e-10)


def test_pyttb_rebuilds_the_tensor(result):
    tensor = to_pyttb(result)
    assert isinstance(tensor.core, pyttb.sptensor) == isinstance(result.core, sparse.COO)
    assert_allclose(tensor.full().data, full(result), atol=1e-10)


@pytest.mark.parametrize("convert", [to_tensorly, to_pyttb])
def test_the_other_tool_gets_a_copy(convert):
    result = sample_result(dense=True)
    other = convert(result)
    is_pyttb = convert is to_pyttb
    (other.core.data if is_pyttb else other.core)[...] = 0
    (other.factor_matrices if is_pyttb else other.factors)[0][...] = 0
    assert_array_equal(full(result), full(sample_result(dense=True)))


def test_numpy_reads_the_npz(result, tmp_path):
    export(result, tmp_path / "x.npz")
    with np.load(tmp_path / "x.npz") as data:
        assert_array_equal(data["core"], dense_core(result), strict=True)
        assert_array_equal(data["factor_1"], result.factors[1])
        assert data["labels_0"].tolist() == LABELS[0]
        assert json.loads(data["spartucker"].item())["relative_error"] == 1 / 3
        if result.selected:
            core = sparse.COO(data["core_coords"], data["core_values"], tuple(data["core_shape"]))
            assert_array_equal(core.todense(), data["core"])
            assert_array_equal(data["selected_2"], result.selected[2])


def test_scipy_reads_the_mat_and_indices_count_from_one(result, tmp_path):
    export(result, tmp_path / "x.mat")
    data = scipy.io.loadmat(tmp_path / "x.mat", simplify_cells=True)
    assert_array_equal(data["core"], dense_core(result))
    for theirs, ours in zip(data["factors"], result.factors, strict=True):
        assert_array_equal(theirs, ours)
    assert list(data["labels"][0]) == LABELS[0]
    if result.selected:
        assert_array_equal(data["core"][*(data["core_subs"].T.astype(int) - 1)], data["core_vals"])
        assert len(data["core_vals"]) == result.core_nnz
        assert_array_equal(data["selected"][1], result.selected[1] + 1)


def test_loadtxt_reads_the_folder_exactly(result, tmp_path):
    export(result, folder := tmp_path / "x")
    lines = np.loadtxt(folder / "core.tns")
    core = np.zeros(json.loads((folder / "spartucker.json").read_text())["rank"])
    core[*(lines[:, :-1].T.astype(int) - 1)] = lines[:, -1]
    assert_array_equal(core, dense_core(result))
    for mode, factor in enumerate(result.factors, 1):
        assert_array_equal(np.loadtxt(folder / f"factor-{mode}.txt"), factor)
    if result.selected:
        assert_array_equal(np.loadtxt(folder / "selected-1.txt", int), result.selected[0] + 1)
    labels = (folder / "mode-1.map").read_text(encoding="utf-8").splitlines()
    assert labels == [label.replace("\n", r"\n") for label in LABELS[0]]


def test_an_all_zero_core_is_handed_over(tmp_path):
    result = changed(sample_result(), core=sparse.zeros((3, 4, 2)))
    for name in TARGETS:
        export(result, tmp_path / name)
    assert (to_pyttb(result).core.nnz, to_pyttb(result).shape) == (0, result.shape)


def test_a_large_identity_is_never_made_dense(tmp_path):
    result = with_large_identity(3_000_000)
    with pytest.raises(BudgetError, match=r"needs about 144 TB.*to_pyttb"):
        to_tensorly(result)
    assert to_pyttb(result).factor_matrices[1].nnz == 3_000_000
    export(result, tmp_path / "x.npz")
    export(result, tmp_path / "x")
    with np.load(tmp_path / "x.npz") as data:
        assert not {"core", "factor_1"} & set(data)
        assert json.loads(data["spartucker"].item())["uncompressed"] == [1]
    assert not (tmp_path / "x/factor-2.txt").exists()


def test_mat_holds_a_large_identity_as_a_sparse_matrix(tmp_path):
    export(with_large_identity(2000), tmp_path / "x.mat")
    factor = scipy.io.loadmat(tmp_path / "x.mat", spmatrix=False)["factors"][0, 1]
    assert_array_equal(factor.toarray(), np.eye(2000))


def test_what_cannot_fit_is_refused_and_leaves_nothing(tmp_path, monkeypatch):
    tall = np.broadcast_to(1.0, (2**27, 2))
    result = sample_result(dense=True, core=np.eye(2), factors=[tall, np.eye(2)])
    with pytest.raises(StoreError, match=r"MATLAB reads at most.*\.npz"):
        export(result, tmp_path / "x.mat")
    monkeypatch.setattr(handover, "free_memory", lambda: 10**9)
    with pytest.raises(BudgetError):
        to_pyttb(result)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", TARGETS)
def test_force_replaces_an_export(tmp_path, name):
    export(sample_result(labels=LABELS), tmp_path / name)
    before = snapshot(tmp_path)
    with pytest.raises(StoreError, match="`force`"):
        export(sample_result(seed=1), tmp_path / name)
    assert snapshot(tmp_path) == before
    export(sample_result(seed=1), tmp_path / name, force=True)
    assert snapshot(tmp_path) != before
    assert not (tmp_path / "x/mode-1.map").exists()


def test_force_never_replaces_foreign_data(tmp_path):
    np.savez(tmp_path / "theirs.npz", core=np.eye(2))
    scipy.io.savemat(tmp_path / "theirs.mat", {"core": np.eye(2)})
    scipy.io.savemat(tmp_path / "added.mat", {"spartucker": "", "mine": 1})
    (tmp_path / "junk.mat").write_text("words")
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/core.tns").write_text("1 1 1")
    export(sample_result(), tmp_path / "added")
    (tmp_path / "added/notes.txt").write_text("words")
    write_result(sample_result(), tmp_path / "result")
    before = snapshot(tmp_path)
    for target in list(tmp_path.iterdir()):
        with pytest.raises(StoreError, match="never replaced"):
            export(sample_result(), target, force=True)
    assert snapshot(tmp_path) == before


def test_the_name_of_another_format_does_not_become_a_folder(tmp_path):
    with pytest.raises(OptionError, match=r"not \.tns"):
        export(sample_result(), tmp_path / "x.tns")


@pytest.mark.parametrize(("convert", "package"), [(to_tensorly, "tensorly"), (to_pyttb, "pyttb")])
def test_a_missing_package_gets_its_install_command(monkeypatch, convert, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(MissingExtraError, match=f"pip install '{package}'"):
        convert(sample_result())
