import subprocess
import sys
from pathlib import Path

import pytest

from spartucker.errors import StoreError
from spartucker.files.scratch import Scratch

HOLDER = """
import sys
from spartucker.files.scratch import Scratch
with Scratch(sys.argv[1]) as scratch:
    scratch.file().write_text("block")
    print(scratch.folder, flush=True)
    sys.stdin.read()
"""


def test_a_live_run_keeps_its_folder_and_a_killed_one_loses_it(tmp_path):
    command = [sys.executable, "-c", HOLDER, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        folder = Path(holder.stdout.readline().decode().strip())
        with Scratch(tmp_path):
            assert folder.is_dir()
        holder.kill()
    with Scratch(tmp_path):
        assert not folder.exists()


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
