"""What release 98961e5 documents, through public paths only. Later releases may add to it."""

import hashlib
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sparse
import zarr
from numpy.linalg import norm
from numpy.testing import assert_array_equal
from pytest import approx

import spartucker
from releases.checks import FIXTURES, assert_has, assert_signature, listed, product
from spartucker import Tucker, bounds, compress, errors, linalg, load

RELEASED = FIXTURES / "release-98961e5"
ENTRIES = np.loadtxt(RELEASED / "sales.tns", dtype=int)
X = np.zeros((7, 5, 4))
X[tuple(ENTRIES[:, :3].T - 1)] = ENTRIES[:, 3]
COMPACT = X[[0, 1, 3, 4, 5, 6]][:, [0, 1, 2, 4]]
DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
LABELS = [DAYS, ["Bern", "Köln", "Le Havre", "Oslo", "Porto"], None]
METHODS = ["sp-sthosvd", "sp-hosvd", "sp-hooi", "r-sthosvd", "r-hosvd", "sthosvd", "hosvd", "hooi"]
SELECTIONS = ["srrqr", "pivoted-qr", "deim", "leverage", "uniform"]
PROGRAM = [sys.executable, "-m", "spartucker"]
RUNNING = "--memory 16GB --threads 1 --scratch ."
READING = f"--shape 7,5,4 --index-base 1,1,1 {RUNNING}"


def assert_approximates(result, tensor=X):
    assert isinstance(result, Tucker) and not result.error_is_bound
    assert (result.shape, result.rank) == (tensor.shape, result.core.shape)
    assert result.relative_error == approx(norm(tensor - product(*result)) / norm(tensor))
    assert (result.source_nnz, result.source_norm) == (len(ENTRIES), approx(norm(X)))
    assert all(factor.dtype == np.float64 for factor in result.factors)
    assert all((result.factors[m] == np.eye(tensor.shape[m])).all() for m in result.uncompressed)
    if result.method.startswith("sp-"):
        assert_array_equal(result.core.todense(), tensor[np.ix_(*result.selected)])
        assert result.core_nnz == result.core.nnz
    else:
        assert type(result.core) is np.ndarray and result.selected is None


def test_arguments_keep_their_names_places_and_defaults():
    spare, sketch = {"oversample": 5}, {"oversample": 5, "power_iters": 1, "seed": 0}
    growth = sketch | {"block_size": 16, "max_rank": None}
    unset = "rank tol method refit sweeps order memory threads scratch scheduler client shape"
    options = dict.fromkeys(f"{unset} index_base modes value labels".split())
    for function, positional, defaults in [
        (compress, "source rank", options | growth | {"select": "srrqr", "compact": False}),
        (load, "path", {"lazy": False}),
        (Tucker.values_at, "self coords", {}),
        (Tucker.error, "self tensor", {}),
        (Tucker.slice_errors, "self tensor mode", {}),
        (Tucker.transform, "self new_data mode", {}),
        (Tucker.recompress, "self rank", {"rank": None, "tol": None}),
        (Tucker.save, "self path", {"force": False}),
        (linalg.randomized_svd, "matrix rank", sketch),
        (linalg.adaptive_range_finder, "matrix tol", growth),
        (linalg.strong_rrqr, "matrix", {"eta": 2.0}),
        (bounds.r_hosvd, "spectra rank oversample", spare),
        (bounds.r_sthosvd, "spectra rank oversample", spare),
        (bounds.sp_sthosvd, "spectra shape rank oversample order", spare | {"order": None}),
    ]:
        assert_signature(function, positional, defaults)


def test_errors_keep_their_bases_and_causes(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorly", None)
    absent = partial(compress, "absent.tns", 2)
    for error, bases, cause in [
        (errors.OptionError, [ValueError], lambda: compress(X, 2, oversample=-1)),
        (errors.InputError, [ValueError], lambda: compress(X * np.nan, 2)),
        (errors.MissingInputError, [errors.InputError, FileNotFoundError], absent),
        (errors.BudgetError, [MemoryError], lambda: compress("sales.tns", 2, memory="1MB")),
        (errors.ToleranceError, [], lambda: compress(X, tol=0.01, max_rank=1)),
        (errors.StoreError, [], lambda: compress(X, 2).save("dense-core.zarr")),
        (errors.MissingExtraError, [ImportError], load("dense-core.zarr").to_tensorly),
    ]:
        assert all(issubclass(error, base) for base in [spartucker.SpartuckerError, *bases])
        with pytest.raises(error):
            cause()
    assert issubclass(errors.ClusterError, spartucker.SpartuckerError)
    with pytest.warns(spartucker.SpartuckerWarning):
        assert compress("sales.tns", 9).warnings


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reports_its_true_error(method):
    for select in SELECTIONS if method == "sp-sthosvd" else ["srrqr"]:
        result = compress("sales.tns", (3, 2, None), method=method, select=select)
        assert_approximates(result)
        assert (result.method, result.uncompressed) == (method, (2,))


def test_every_kind_of_source_has_its_default_method():
    for source in [sparse.COO(X), Path("sales.tns"), "tensor.zarr", X, zarr.array(X)]:
        result = compress(source, 2)
        assert_approximates(result)
        assert (result.method == "r-sthosvd") == isinstance(source, np.ndarray | zarr.Array)
    assert compress(scipy.sparse.csr_array(X[0]), 1).core.data[0] in X[0]
    result = compress("sales.tns", tol=(0.4, 0.3, 0))
    assert result.relative_error <= 0.5 and result.method == "r-sthosvd"


def test_a_result_is_evaluated_compared_and_derived():
    result = compress("sales.tns", 3, labels="sales.labels")
    whole = product(*result)
    for key in [(1, 2, 3), np.s_[3, :, 1], np.s_[..., None, ::2], ([0, 6], [1, 4]), X > 4]:
        assert result[key] == approx(whole[key])
    with pytest.raises(IndexError):
        result[7]
    assert result.values_at(ENTRIES[:, :3] - 1) == approx(whole[X != 0])
    assert result.todense() == approx(whole) and np.asarray(result) == approx(whole)
    options = {"shape": X.shape, "index_base": 1, "memory": "16GB", "threads": 1, "scratch": "."}
    assert result.error("sales.tns", **options) == approx(norm(X - whole) / norm(X))
    assert result.slice_errors("sales.tns", 0, **options) == approx(norm(X - whole, axis=(1, 2)))
    basis = product(result.core, [np.eye(3), *result.factors[1:]]).reshape(3, -1)
    rows = X.reshape(7, -1) @ np.linalg.pinv(basis)
    assert result.transform("sales.tns", 0, **options) == approx(rows, abs=1e-9)
    core, factors = result.orthonormalize()
    assert product(core, factors) == approx(whole, abs=1e-9)
    assert factors[0].T @ factors[0] == approx(np.eye(3))
    smaller = result.recompress(2)
    assert smaller.rank == (2, 2, 2) and smaller.error_is_bound
    assert norm(X - product(*smaller)) <= smaller.relative_error * norm(X)
    assert norm(X - product(*result.recompress(tol=0.9))) <= 0.9 * norm(X)
    result.save("dense-core.zarr", force=True)
    for copy in [load("dense-core.zarr"), pickle.loads(pickle.dumps(result))]:
        assert_approximates(copy)
        assert (listed(copy.labels), copy.parameters) == (LABELS, result.parameters)
    pytest.importorskip("tensorly")
    pytest.importorskip("pyttb")
    assert result.to_tensorly().to_tensor() == approx(whole, abs=1e-9)
    assert result.to_pyttb().full().data == approx(whole, abs=1e-9)


def test_linalg_and_bounds_follow_their_formulas():
    matrix = X.reshape(7, -1)
    left, values, right = linalg.randomized_svd(matrix, 7)
    assert len(values) == np.linalg.matrix_rank(matrix)
    assert left * values @ right == approx(matrix, abs=1e-9)
    basis = linalg.adaptive_range_finder(matrix, 0.3)
    assert norm(matrix - basis @ basis.T @ matrix) <= 0.3 * norm(matrix)
    rows, factor = linalg.strong_rrqr(left)
    assert factor @ left[rows] == approx(left) and abs(factor).max() <= 2
    spectra = [[9, 4, 3], [9, 2]]
    assert bounds.r_hosvd(spectra, 1) == bounds.r_sthosvd(spectra, 1) == approx((1.25 * 29) ** 0.5)
    assert bounds.sp_sthosvd(spectra, (8, 7), 1) == approx(1.25**0.5 * 7 * (5 + 5 * 2))


@pytest.mark.parametrize(
    ("name", "tensor", "rank", "labels"),
    [
        ("sparse-core.zarr", X, (3, 3, 2), LABELS),
        ("dense-core.zarr", X, (3, 2, 4), None),
        ("long-mode.zarr", np.pad(X, [(0, 0), (0, 0), (0, 1021)]), (3, 3, 1025), None),
        ("labelled.pickle", X, (3, 3, 4), LABELS),
        ("compact.pickle", COMPACT, (2, 2, 2), ["124567", "1235", "1234"]),
    ],
)
def test_results_written_by_the_release_open(name, tensor, rank, labels, run):
    result = load(name) if name.endswith(".zarr") else pickle.loads(Path(name).read_bytes())
    assert_approximates(result, tensor)
    assert (result.rank, listed(result.labels)) == (rank, listed(labels))
    assert result.mode_names == (("day", "town", "mode 3") if labels is LABELS else None)
    if name.endswith(".zarr"):
        assert load(name, lazy=True)[:, 1] == approx(product(*result)[:, 1])
        shape = f"--shape 7,5,{tensor.shape[2]}"
        run(f"verify {name} --against sales.tns {shape} --index-base 1 {RUNNING}")


def test_a_tensor_converted_by_the_release_opens(run):
    run("verify tensor.zarr")
    run("convert tensor.zarr back.tns")
    assert_array_equal(np.loadtxt("back.tns"), ENTRIES)
    assert listed(compress("back.tns", 2, labels="back.labels").labels) == LABELS


def test_compress_prints_its_keys_and_writes_a_store_that_zarr_reads(run):
    tuning = "--oversample 3 --power-iters 2 --refit 1 --select deim --order 2,1,3 --seed 4"
    line = f"compress sales.tns --rank 3,2,full {tuning} --labels sales.labels {READING} --json"
    report, store = json.loads(run(line)), zarr.open_group("sales.zarr", mode="r")
    same = {"oversample": 3, "power_iters": 2, "refit": 1, "select": "deim", "order": [1, 0, 2]}
    result = compress("sales.tns", (3, 2, None), seed=4, **same)
    facts = {"shape": [7, 5, 4], "rank": [3, 2, 4], "method": "sp-sthosvd", "warnings": []}
    facts |= {"core_nnz": result.core_nnz, "relative_error": approx(result.relative_error)}
    assert_has(report, "output_bytes seconds peak_memory_bytes", error_is_bound=False, **facts)
    assert_has(report, input="sales.tns", output="sales.zarr", nnz=40, input_bytes=320)
    assert report["skipped"] is False and "saving" in report["phases"]
    header = store.attrs["spartucker"]
    assert_has(header, "version origin digests header_digest core_dtype mode_names", **facts)
    assert_has(header, "error_is_bound source_norm", format=1, kind="result", source_nnz=40)
    assert_has(header["parameters"], seed=4, **same)
    core = np.zeros(header["rank"])
    core[tuple(store[f"core/indices_{mode}"][:] for mode in range(3))] = store["core/values"][:]
    assert_array_equal(core, X[np.ix_(*(store[f"selected/{mode}"][:] for mode in range(3)))])
    assert product(core, [store[f"factors/{m}"][:] for m in range(3)]) == approx(result.todense())
    assert store["labels/0"][:].tolist() == DAYS and header["uncompressed"] == [2]
    run(line, status=1)
    run("compress sales.tns --rank 2 --method hooi --sweeps 2 --compact --force")
    assert load("sales.zarr").shape == (6, 4, 4)
    run("compress - --tol 0.5 --block-size 2 --max-rank 6", stdin=Path("sales.tns").read_text())
    assert norm(X - product(*load("stdin.zarr"))) <= 0.5 * norm(X)


def test_a_batch_skips_what_is_up_to_date_even_if_the_release_made_it(run):
    line = "compress absent.tns sales.tns --rank 3,2,full --method hooi --output out --json"
    for skipped in [False, True]:
        failed, done = map(json.loads, run(line, status=1).splitlines())
        assert_has(failed, "error", input="absent.tns")
        assert_has(done, skipped=skipped, output=str(Path("out/sales.zarr")))
    # The fixture's input lay at another path and time, so those two digests are brought up to date.
    here = zarr.open_group("out/sales.zarr", mode="r").attrs["spartucker"]["origin"]
    root = json.loads(Path("dense-core.zarr/zarr.json").read_text())
    header = root["attributes"]["spartucker"]
    stat = Path("sales.tns").stat()
    state = hashlib.sha256(ascii([("", stat.st_size, stat.st_mtime_ns)]).encode()).hexdigest()[:32]
    header["origin"] |= {"place": here["place"], "state": state}
    del header["header_digest"]
    text = json.dumps(root, sort_keys=True, separators=(",", ":"))
    header["header_digest"] = hashlib.sha256(text.encode()).hexdigest()
    shutil.rmtree("out/sales.zarr")
    (Path("dense-core.zarr").rename("out/sales.zarr") / "zarr.json").write_text(json.dumps(root))
    assert json.loads(run(line.replace("absent.tns", "")))["skipped"] is True
    run("compress sales.tns --rank 2 -o out/", status=1)


def test_info_and_ranks_print_their_keys(run):
    both = {"shape": [7, 5, 4], "nnz": 40, "norm": approx(norm(X)), "warnings": []}
    np.save("sales.npy", X)
    for line, kind in [(f"sales.tns {READING}", "sparse"), ("sales.npy", "dense")]:
        report = json.loads(run(f"info {line} --json"))
        assert_has(report, "input", kind=kind, sum=X.sum(), mode_names=None, **both)
    report, result = json.loads(run("info sparse-core.zarr --json")), load("sparse-core.zarr")
    assert_has(report, "input mode_names parameters core_nnz stored_bytes", kind="result", **both)
    assert_has(report, "error_is_bound", method="sp-sthosvd", rank=[3, 3, 2], uncompressed=[])
    assert report["relative_error"] == result.relative_error
    assert report["selected"] == [each.tolist() for each in result.selected]
    assert report["selected_labels"][::2] == [[DAYS[day] for day in result.selected[0]], None]
    report = json.loads(run(f"ranks sales.tns --max-rank 3 --seed 1 --compact {READING} --json"))
    assert_has(report, "input spectra little_structure warnings method", shape=[6, 4, 4], nnz=40)
    assert_has(report["rows"][-1], "relative_error exact stored_bytes", rank=[3, 3, 3])


def test_convert_exports_under_the_documented_names(run):
    result = load("sparse-core.zarr")
    for output in ["out.npz", "out.npz --force", "out.mat", "out"]:
        run(f"convert sparse-core.zarr {output}")
    with np.load("out.npz") as arrays:
        assert_has(arrays, "core_coords core_values core_shape labels_0 relative_error spartucker")
        factors = [arrays[f"factor_{mode}"] for mode in range(3)]
        assert product(arrays["core"], factors) == approx(result.todense())
        assert_array_equal(arrays["selected_0"], result.selected[0])
    variables = scipy.io.loadmat("out.mat")
    assert_has(variables, "core core_vals core_size factors selected labels relative_error")
    assert_has(variables, "spartucker", core_subs=approx(result.core.coords.T + 1))
    assert_has([path.name for path in Path("out").iterdir()], "core.tns mode-1.map spartucker.json")
    assert_array_equal(np.loadtxt("out/factor-1.txt"), result.factors[0])
    assert_array_equal(np.loadtxt("out/selected-1.txt"), result.selected[0] + 1)
    run(f"convert sales.tns new.zarr --labels sales.labels --compact {READING}")
    header = zarr.open_group("new.zarr", mode="r").attrs["spartucker"]
    assert_has(header, "version dtype mode_names", format=1, kind="tensor", shape=[6, 4, 4], nnz=40)


def test_query_takes_indices_or_labels(run):
    expected = [2, 4, 3, product(*load("sparse-core.zarr"))[1, 3, 2]]
    for flag, line in [("", "2 4 3"), ("--index-base 0", "1 3 2"), ("--by-label", "tue Oslo 3")]:
        answer = run(f"query sparse-core.zarr - {flag}", stdin=f"{line}\n")
        assert list(map(float, answer.split())) == approx(expected)


def test_tables_are_read_by_column(run):
    pytest.importorskip("pyarrow")
    Path("t.csv").write_text("day,town,sold\n1,a,3\n2,a,4\n2,b,5\n")
    assert compress("t.csv", 2, modes=["day", "town"])[...] == approx(np.array([[1, 0], [1, 1]]))
    for line in ["compress t.csv --rank 2", "verify t.zarr --against t.csv", "ranks t.csv"]:
        run(f"{line} --modes day,town --value sold")
    run("convert t.csv t.tns --modes day,town --value sold")
    assert np.loadtxt("t.tns")[:, 2].tolist() == [3, 4, 5]
    assert json.loads(run("info t.csv --modes day,town --value sold --json"))["sum"] == 12


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ("3,1,2", "--modes 3,1 --value 2"),
        ("2020,2021,n", "--modes 2020,2021 --value n"),
        ("#id,b,n", "--modes #id,b --value n"),
        ("%id,b,n", "--modes %id,b --value n"),
    ],
)
def test_a_column_is_found_by_its_name_as_written(names, options, run):
    pytest.importorskip("pyarrow")
    Path("t.csv").write_text(f"{names}\na,b,4\nc,b,5\n")
    report = json.loads(run(f"info t.csv {options} --json"))
    assert_has(report, shape=[2, 1], sum=9, mode_names=names.split(",")[:2])


def test_figures_have_the_type_of_their_ending(run):
    pytest.importorskip("matplotlib")
    run("plot sparse-core.zarr -o a.png")
    run("plot dense-core.zarr --output a.pdf")
    run("ranks sales.tns --plot a.svg")
    for ending, mark in {"png": b"PNG", "pdf": b"%PDF", "svg": b"<svg"}.items():
        assert mark in Path(f"a.{ending}").read_bytes()[:500]


def test_a_cluster_gives_the_result_of_threads(run):
    distributed = pytest.importorskip("distributed")
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, n_workers=1, **loopback) as client:
        run(f"compress sales.tns --rank 2 --scheduler {client.scheduler.address}")
        for result in [load("sales.zarr"), compress("sales.tns", 2, client=client)]:
            assert result.todense() == approx(compress("sales.tns", 2).todense(), abs=1e-9)


def test_fetch_lists_and_downloads_from_a_mirror(run, monkeypatch):
    class Mirror(SimpleHTTPRequestHandler):
        def translate_path(self, path):
            return "sales.tns.gz"

    assert "uber-pickups" in run("fetch --list")
    run("convert sales.tns sales.tns.gz")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Mirror) as server:
        address = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        for flag, folder in [("-o", "a"), ("--output", "b")]:
            run(f"fetch matmul_2-2-2 {flag} {folder} --mirror http://{address}")
            assert_array_equal(np.loadtxt(f"{folder}/matmul_2-2-2.tns.gz"), ENTRIES)
        server.shutdown()


def test_help_failure_and_wrong_usage_have_their_statuses(run):
    assert spartucker.__version__ in run("--version")
    for command in ["compress", "info", "verify", "convert", "query", "ranks", "plot", "fetch"]:
        assert command in run("--help") and command in run(f"{command} --help")
        assert run(f"{command} --no-such-flag", status=2) == ""
    run("compress sales.tns --rank 2 --oversample -1", status=2)
    run("verify dense-core.zarr --against -", status=1, stdin="7 5 4 1\n")
    next(Path("dense-core.zarr/factors/0").glob("c*")).write_bytes(b"damage")
    run("verify dense-core.zarr", status=1)
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as abandoned:
        assert subprocess.run([*PROGRAM, "fetch", "--list"], stdout=abandoned).returncode == 1


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGHUP", 129)])
def test_a_signal_gives_its_status_and_leaves_nothing(name, status):
    number, before = getattr(signal, name), set(Path().iterdir())
    line = [*PROGRAM, "compress", "-", "--rank", "2", "--scratch", "."]
    inherited = signal.signal(number, signal.SIG_DFL)  # A child keeps ignoring an ignored signal.
    with subprocess.Popen(line, stdin=subprocess.PIPE) as process:
        signal.signal(number, inherited)
        process.stdin.write(
            b"1 1 1 1\n" * 2**17
        )  # More than a pipe holds, so the child is reading.
        process.send_signal(number)
    assert process.returncode in (status, -number) and set(Path().iterdir()) == before
