import os
from pathlib import Path

import numpy as np
import pytest

import spartucker
from spartucker.api import engine
from spartucker.api.origin import _state
from spartucker.api.paths import stem_of
from spartucker.store import read_header, write_result


@pytest.fixture
def batch(cli, write_counts):
    write_counts("in/a.tns", seed=1)
    write_counts("in/b.TNS", seed=2)
    return lambda extra="", status=0: cli(
        f"compress in -o out --json --rank 2 {extra}", status=status
    )


def column(outcome, key):
    return [record.get(key) for record in outcome.records]


@pytest.mark.parametrize(
    ("source", "stem"),
    [
        ("data/nell-2.tns.gz", "nell-2"),
        ("v1.2.TNS", "v1.2"),
        ("x.tns.tar.gz", "x"),
        ("x.zarr/", "x"),
        ("x.dat", "x.dat"),
        (".tns", ".tns"),
        ("memory://bucket/x.csv?signature=1", "x"),
    ],
)
def test_a_stem_loses_only_the_format(source, stem):
    assert stem_of(source) == stem


def test_a_failure_does_not_stop_the_rest(cli, batch):
    Path("in/aa.tns").write_text("1 1 1 1\n1 1 nan\n")
    outcome = batch("absent.tns", status=1)
    assert column(outcome, "output") == ["out/a.zarr", None, "out/b.zarr", None]
    assert set(outcome.records[1]) == {"input", "error"}
    assert outcome.err.count("error: ") == 2
    table = cli("compress in counts/absent.tns --rank 2 -o out", status=1).out.splitlines()
    assert [line.split()[1] for line in table[1:5]] == ["skipped", "failed", "skipped", "failed"]
    assert table[5] == "0 done, 2 skipped, 2 failed"


def test_a_rerun_skips_what_is_done_and_reports_the_same(batch, write_counts):
    first = batch()
    written = Path("out/a.zarr").stat().st_ino
    write_counts("in/c.tns")
    second = batch("--threads 1 --memory 8GB")
    assert column(second, "skipped") == [True, True, False]
    assert column(second, "relative_error")[:2] == column(first, "relative_error")
    assert Path("out/a.zarr").stat().st_ino == written
    assert column(batch("--force"), "skipped") == [False] * 3


def test_a_changed_input_or_option_is_a_failure_and_never_a_skip(batch, write_counts):
    batch()
    assert all("options (--seed)" in error for error in column(batch("--seed 1", 1), "error"))
    changed = write_counts("in/a.tns", seed=3)
    stale, same = batch(status=1).records
    assert "modified" in stale["error"]
    assert same["skipped"]
    assert batch("--force").records[0]["nnz"] == np.count_nonzero(changed)


def replace_keeping_size_and_time(name, old, new):
    path, before = Path(name), Path(name).stat()
    path.write_text(path.read_text().replace(old, new, 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


def test_content_decides_and_not_the_time_of_change(batch):
    batch()
    replace_keeping_size_and_time("in/a.tns", " 1\n", " 7\n")
    os.utime("in/b.TNS", (0, 0))
    stale, same = batch(status=1).records
    assert "modified" in stale["error"] and same["skipped"]


def test_an_input_that_changes_during_the_run_does_not_pass_for_done(batch, monkeypatch):
    def write_after_a_change(*arguments, **options):
        result = decompose(*arguments, **options)
        replace_keeping_size_and_time("in/a.tns", " 1\n", " 7\n")
        return result

    decompose = engine.decompose
    with monkeypatch.context() as patch:
        patch.setattr(engine, "decompose", write_after_a_change)
        batch()
    assert "could not be recorded" in batch(status=1).records[0]["error"]


def test_a_result_with_no_digest_is_skipped_with_a_warning_if_in_doubt(cli, batch):
    batch()
    origin = read_header("out/a.zarr")["origin"] | {"state": _state("in/a.tns")}
    del origin["content"]
    write_result(spartucker.load("out/a.zarr"), "out/a.zarr", force=True, origin=origin)
    assert "on trust" not in batch().err
    replace_keeping_size_and_time("in/a.tns", " 1\n", " 7\n")
    assert "out/a.zarr has no digest" in batch().err


def test_changed_labels_are_a_changed_option(batch):
    Path("names").mkdir()
    Path("names/mode-3-days.map").write_text("\n".join("abcdefg"))
    batch("--labels names")
    assert column(batch("--labels names"), "skipped") == [True, True]
    replace_keeping_size_and_time("names/mode-3-days.map", "g", "h")
    assert "--labels" in batch("--labels names", status=1).records[0]["error"]


def test_a_damaged_result_is_made_again(cli, batch):
    batch()
    next(Path("out/a.zarr/factors/0").glob("c*")).unlink()
    outcome = batch()
    assert column(outcome, "skipped") == [False, True]
    assert "out/a.zarr is damaged" in outcome.err
    cli("verify out/a.zarr")


def test_equal_stems_never_collide_and_keep_their_names(cli, write_counts):
    sources = ["one/x.tns", "two/x.tns", "three/X.tns"]
    norms = {name: np.linalg.norm(write_counts(name, seed)) for seed, name in enumerate(sources)}

    def targets(*names):
        outcome = cli("compress --rank 2 -o out/ --json --force", *names)
        return dict(zip(names, column(outcome, "output"), strict=True))

    first = targets(sources[0]) | targets(sources[1])
    everything = targets(*reversed(sources))
    assert first.items() <= everything.items()
    assert targets(sources[2]).items() <= everything.items()
    assert len({target.lower() for target in everything.values()}) == 3
    for name, target in everything.items():
        assert spartucker.load(target).source_norm == pytest.approx(norms[name])


def test_a_folder_may_hold_its_own_results_and_other_things(cli, batch):
    Path("in/README.txt").write_text("About these tensors")
    Path("in/c.tns.gz.part").write_text("unfinished")
    Path("in/._a.tns").write_text("litter")
    cli("convert in/a.tns in/a.zarr")
    for _ in range(2):
        outcome = cli("compress in ./in/a.tns --rank 2 -o in --json")
        assert column(outcome, "input") == ["in/a.tns", "in/a.zarr", "in/b.TNS"]
        assert "passing over README.txt, c.tns.gz.part" in outcome.err
    assert column(outcome, "skipped") == [True] * 3
    assert cli("info in/a.zarr --json").record["kind"] == "sparse"


def test_a_batch_needs_tensors_and_a_folder(cli, batch):
    Path("empty").mkdir()
    assert "no tensor" in cli("compress empty --rank 2", status=1).err
    assert "not a plain folder" in cli("compress in --rank 2 -o in/a.tns", status=2).err


def test_a_store_does_not_reveal_the_path_of_its_input(batch, tmp_path):
    batch()
    assert tmp_path.name not in Path("out/a.zarr/zarr.json").read_text()


def test_inputs_and_results_may_be_urls(cli, counts, tmp_path):
    import fsspec

    root = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").put_file("counts.tns", f"{root}/in/counts.tns")
    line = f"compress {root}/in --rank 2 -o {root}/out --json"
    assert cli(line).record["output"] == f"{root}/out/counts.zarr"
    assert cli(line).record["skipped"]
