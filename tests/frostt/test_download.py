import gzip
import hashlib
import random
from dataclasses import replace
from pathlib import Path

import pytest
from filelock import FileLock

from spartucker.frostt.catalogue import RemoteFile
from spartucker.frostt.download import DownloadError, download
from spartucker.runtime.progress import Progress

CONTENT = gzip.compress(random.Random(0).randbytes(50_000))
DOWN = [{"status": 503}] * 3


@pytest.fixture
def remote(server):
    server.files["/x.gz"] = CONTENT
    return RemoteFile(f"{server.url}/x.gz", Path("x.gz"))


@pytest.fixture
def interrupted(server, remote, tmp_path):
    server.faults = [{"cut": 1000}, *DOWN]
    with pytest.raises(DownloadError, match="rerun the command to resume"):
        download(remote, tmp_path, Progress())
    assert not (tmp_path / "x.gz").exists()
    server.requests.clear()
    server.faults.clear()


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "faults",
    [
        [],
        [{"status": 503}, {"status": 429}],
        [{"cut": 5000}] * 9,
        [{"cut": 5000}, {"whole": True}],
        [{"cut": 5000}, {"shift": 7}],
        [{"cut": 5000}, {"status": 416}],
        [{"cut": 5000, "headers": {"ETag": None}}],
        [{"cut": 5000, "headers": {"Content-Length": None}}],
        [{"cut": 0, "headers": {"Content-Length": None}}],
        [{"headers": {"Content-Length": None}}],
    ],
    ids=str,
)
def test_the_whole_file_arrives_and_nothing_else(server, remote, tmp_path, faults):
    server.faults = list(faults)
    assert download(remote, tmp_path, Progress()) == []
    assert files_in(tmp_path) == {"x.gz": CONTENT}


def test_a_later_run_asks_only_for_the_rest(server, remote, tmp_path, interrupted):
    download(remote, tmp_path, Progress())
    assert server.requests == [("/x.gz", "bytes=999-")]
    assert files_in(tmp_path) == {"x.gz": CONTENT}


def test_a_file_that_changed_meanwhile_is_not_spliced(server, remote, tmp_path, interrupted):
    server.files["/x.gz"] = CONTENT[::-1]
    download(remote, tmp_path, Progress())
    assert files_in(tmp_path) == {"x.gz": CONTENT[::-1]}


def test_a_run_stopped_after_the_last_byte_is_finished(server, remote, tmp_path, interrupted):
    (tmp_path / "x.gz.part").write_bytes(CONTENT)
    download(remote, tmp_path, Progress())
    assert server.requests == [("/x.gz", f"bytes={len(CONTENT) - 1}-")]
    assert files_in(tmp_path) == {"x.gz": CONTENT}


def test_a_server_that_never_gets_further_is_given_up(server, remote, tmp_path):
    server.faults = [{"cut": 1000, "whole": True}] * 50
    with pytest.raises(DownloadError, match="closed after 1,000 bytes"):
        download(remote, tmp_path, Progress())
    assert len(server.requests) == 3


@pytest.mark.parametrize(
    ("fault", "message"),
    [({"status": 404}, "answered 404"), ({"headers": {"Content-Type": "text/html"}}, "web page")],
)
def test_a_lasting_failure_is_not_retried(server, remote, tmp_path, fault, message):
    server.faults = [fault]
    with pytest.raises(DownloadError, match=message):
        download(remote, tmp_path, Progress())
    assert len(server.requests) == 1
    assert files_in(tmp_path) == {}


def test_progress_reaches_the_total(remote, tmp_path):
    seen = []
    progress = Progress()
    progress.update = lambda done, total: seen.append((done, total))
    download(remote, tmp_path, progress)
    assert seen[-1] == (len(CONTENT), len(CONTENT))


@pytest.mark.parametrize(
    ("facts", "expected"),
    [
        ({"size": len(CONTENT), "sha256": hashlib.sha256(CONTENT).hexdigest()}, []),
        ({"size": 5}, ["not the 5 on record"]),
        ({"size": len(CONTENT), "sha256": "0" * 64}, ["SHA-256"]),
    ],
)
def test_a_mismatch_with_the_catalogue_is_a_warning(remote, tmp_path, facts, expected):
    warnings = download(replace(remote, **facts), tmp_path, Progress())
    assert all(part in warning for part, warning in zip(expected, warnings, strict=True))
    assert files_in(tmp_path) == {"x.gz": CONTENT}


def test_two_runs_do_not_write_one_file(server, remote, tmp_path):
    with FileLock(tmp_path / ".x.gz.lock"), pytest.raises(DownloadError, match="another run"):
        download(remote, tmp_path, Progress())
    assert server.requests == []
