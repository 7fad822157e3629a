import errno
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from spartucker.errors import StoreError
from spartucker.files.scratch import Scratch

fcntl = pytest.importorskip("fcntl")

HOLDER = """
import socket, sys
from spartucker.files import scratch
{setup}
with scratch.Scratch(sys.argv[1]) as folder:
    folder.file().write_text("block")
    print(folder.folder, flush=True)
    sys.stdin.read()
"""


@contextmanager
def holding(parent, setup=""):
    """The aged folder of a process that is killed at the end."""
    command = [sys.executable, "-c", HOLDER.format(setup=setup), parent]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        folder = Path(holder.stdout.readline().decode().strip())
        os.utime(folder, (0, 0))
        try:
            yield folder
        finally:
            holder.kill()


def survives(folder):
    with Scratch(folder.parent) as scratch:
        scratch.file().touch()
    return folder.exists()


def no_locks(*_):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.mark.parametrize("flock", [fcntl.flock, lambda *_: None, no_locks])
def test_a_live_run_keeps_its_folder_and_a_killed_one_loses_it(tmp_path, monkeypatch, flock):
    monkeypatch.setattr(fcntl, "flock", flock)
    with holding(tmp_path) as folder:
        assert survives(folder)
    assert not survives(folder)


def test_the_folder_of_another_node_is_never_taken_for_dead(tmp_path):
    with holding(tmp_path, "socket.gethostname = lambda: 'another-node'") as folder:
        pass
    assert survives(folder)


@pytest.mark.skipif(sys.platform != "linux", reason="needs containers")
def test_the_folder_of_another_container_goes_only_if_locks_work(tmp_path, monkeypatch):
    with holding(tmp_path, "scratch.owners._container = lambda: 12 * '0'") as folder:
        assert survives(folder)
        with monkeypatch.context() as patch:
            patch.setattr(fcntl, "flock", lambda *_: None)
            assert survives(folder)
    assert not survives(folder)


def test_a_folder_of_the_user_with_a_like_name_is_left_alone(tmp_path):
    (tmp_path / "spartucker-results").mkdir()
    (tmp_path / "spartucker-results" / "notes").touch()
    with Scratch(tmp_path) as scratch, Scratch(tmp_path):
        scratch.file().touch()
    assert [path.name for path in tmp_path.rglob("*")] == ["spartucker-results", "notes"]


def test_a_parent_that_is_a_file_is_an_error(tmp_path):
    (tmp_path / "file").touch()
    with Scratch(tmp_path / "file") as scratch, pytest.raises(StoreError, match="cannot write"):
        scratch.file()
