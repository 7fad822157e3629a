import errno
import itertools
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zarr

from spartucker import load
from spartucker.errors import StoreError
from spartucker.files import atomic
from spartucker.store import check_target, verify_store, write_result
from stored_samples import assert_same_result, sample_array, sample_result, snapshot, store_array

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")


@pytest.fixture(params=["exchange", "renames"])
def swap(request, monkeypatch):
    """Run with the atomic exchange, and as on a file system that has none."""
    if request.param == "renames":
        monkeypatch.setattr(atomic, "exchange", lambda *paths: False)
    return request.param


def write(target, seed, force=True):
    write_result(sample_result(dense=True, seed=seed), target, force=force)


def whole_seed(target):
    """The seed of the result at `target`, all of which must come from that seed."""
    verify_store(target)
    result = load(target)
    assert_same_result(result, sample_result(dense=True, seed=result.source_nnz))
    return result.source_nnz


@contextmanager
def rewriter(target, swap):
    command = [sys.executable, Path(__file__).with_name("rewriter.py"), target, swap]
    paths = [str(Path(__file__).parents[1]), *sys.path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, bufsize=1, **pipes) as process:
        assert process.stdout.readline() == "done\n"
        yield process


def test_only_force_replaces_a_result(target, swap):
    write(target, 1, force=False)
    with pytest.raises(StoreError, match=r"already exists.*`force`"):
        write(target, 2, force=False)
    assert whole_seed(target) == 1
    (target / ".DS_Store").touch()
    write(target, 2)
    assert whole_seed(target) == 2
    assert list(target.parent.iterdir()) == [target]


def test_a_damaged_result_can_be_replaced(target):
    write(target, 1)
    (target / "factors/0/c.0.0").unlink()
    (target / "core/zarr.json").write_bytes(b"{")
    write(target, 2)
    assert whole_seed(target) == 2


def add_to_result(change):
    return lambda target: (write(target, 1), change(target))


FOREIGN = {
    "file": lambda target: target.write_bytes(b"thesis"),
    "folder": lambda target: (target.mkdir(), (target / "thesis.tex").write_bytes(b"words")),
    "folders": lambda target: (target / "a/b").mkdir(parents=True),
    "array": lambda target: zarr.save_array(target, np.ones(3)),
    "group of our names": lambda target: zarr.save_group(target, core=np.ones(3)),
    "converted tensor": lambda target: store_array(sample_array(), target),
    "added file": add_to_result(lambda target: (target / "notes.txt").write_bytes(b"mine")),
    "added deep": add_to_result(lambda target: (target / "factors/0/notes").write_bytes(b"mine")),
    "added attribute": add_to_result(lambda target: zarr.open(target).attrs.update(note="mine")),
    "added labels": add_to_result(
        lambda target: zarr.open(target).create_array("labels/0", data=np.arange(7))
    ),
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_what_is_not_ours_is_never_replaced(target, kind):
    FOREIGN[kind](target)
    before = snapshot(target.parent)
    with pytest.raises(StoreError, match="never replaced"):
        check_target(target, True, "result")
    with pytest.raises(StoreError, match="never replaced"):
        write(target, 2)
    assert snapshot(target.parent) == before


def test_an_empty_folder_a_link_and_a_new_parent_are_usable(tmp_path, swap):
    (tmp_path / "empty").mkdir()
    (tmp_path / "link").symlink_to("empty")
    write(tmp_path / "empty", 1, force=False)
    write(tmp_path / "link", 2)
    write(tmp_path / "new/deep/[x].zarr", 3, force=False)
    assert (tmp_path / "link").is_symlink()
    assert (whole_seed(tmp_path / "empty"), whole_seed(tmp_path / "new/deep/[x].zarr")) == (2, 3)


@needs_fork
def test_a_whole_result_survives_twenty_kills(target, swap):
    with rewriter(target, swap) as process:
        for seconds in np.random.default_rng(0).uniform(0, 0.1, 20):
            print("kill", seconds, file=process.stdin)
            assert process.stdout.readline() == "done\n"
            whole_seed(target)
    write(target, 1)
    # A run that dies in the instant of making its staging folder leaves that folder, empty.
    left = {name: content for name, content in snapshot(target.parent).items() if content}
    assert all(name.startswith("x.zarr") for name in left)


def test_a_kill_between_two_renames_is_undone(target):
    write(target, 1)
    script = """if True:
        import os, sys
        from pathlib import Path
        from spartucker import load, store
        from spartucker.files import atomic

        rename = Path.rename
        Path.rename = lambda *paths: (rename(*paths), os._exit(9))
        atomic.exchange = lambda *paths: False
        store.write_result(load(sys.argv[1]), sys.argv[1], force=True)
    """
    assert subprocess.run([sys.executable, "-c", script, target]).returncode == 9
    assert not target.exists()
    assert whole_seed(target) == 1


@needs_fork
def test_two_racing_runs_both_succeed_and_leave_a_whole_result(target, swap):
    with rewriter(target, swap) as first, rewriter(target, swap) as second:
        for seed, process in [(1, first), (2, second)]:
            print("write", seed, 12, file=process.stdin)
        assert first.stdout.readline() == second.stdout.readline() == "done\n"
    assert whole_seed(target) in (1, 2)
    assert list(target.parent.iterdir()) == [target]


@pytest.mark.parametrize("lost", [".spartucker-staging-*", ".spartucker-staging-*/*/*/factors/0"])
def test_a_store_that_loses_files_as_it_is_written_is_not_installed(target, monkeypatch, lost):
    def remove_then_write(path, *arguments, **options):
        write_bytes(path, *arguments, **options)
        if path.match("factors/1/zarr.json"):
            shutil.rmtree(next(target.parent.glob(lost)))

    write(target, 1)
    write_bytes = Path.write_bytes
    monkeypatch.setattr(Path, "write_bytes", remove_then_write)
    with pytest.raises(StoreError, match="the output is as it was"):
        write(target, 2)
    assert whole_seed(target) == 1


def test_without_force_the_run_that_comes_second_loses(target, monkeypatch):
    def other_run_finishes_first(path, content):
        monkeypatch.undo()
        path.write_bytes(content)
        write(target, 1)

    monkeypatch.setattr(Path, "write_bytes", other_run_finishes_first)
    with pytest.raises(StoreError, match="already exists"):
        write(target, 2, force=False)
    assert whole_seed(target) == 1


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_full_disk_or_an_interrupt_at_any_step_leaves_a_whole_result(target, swap, failure):
    write(target, 1)
    steps = [(Path, "write_bytes"), (Path, "write_bytes"), (Path, "rename"), (os, "fsync")]
    for failing in itertools.count():
        calls = itertools.count()

        def failing_once(real, calls=calls, failing=failing):
            def step(*arguments, **options):
                if next(calls) == failing:
                    raise failure
                return real(*arguments, **options)

            return step

        with pytest.MonkeyPatch.context() as patch:
            for owner, name in steps:
                patch.setattr(owner, name, failing_once(getattr(owner, name)))
            try:
                write(target, 2)
            except StoreError as error:
                assert "No space left; free some space" in str(error)
            except KeyboardInterrupt:
                pass
        assert target.exists()
        assert whole_seed(target) in ((1,) if failing < 20 else (1, 2))
        if next(calls) <= failing:
            break
    assert whole_seed(target) == 2
    assert list(target.parent.iterdir()) == [target]
