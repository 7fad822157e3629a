"""Download one file over HTTP, resuming and retrying, under its final name only once whole."""

import gzip
import hashlib
import os
import re
import ssl
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.client import HTTPException, HTTPResponse
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.request import Request, urlopen

from filelock import FileLock, Timeout

from spartucker.errors import SpartuckerError
from spartucker.frostt.catalogue import RemoteFile
from spartucker.runtime.progress import Progress
from spartucker.version import __version__

PAUSES = (1.0, 2.0, 4.0, 8.0)  # seconds before each retry; an attempt that gains ground is free
TIMEOUT = 30.0
BLOCK = 1 << 20


class DownloadError(SpartuckerError):
    """A file cannot be downloaded."""


class _PassingError(Exception):
    """A failure that another attempt may not meet."""


class _Partial:
    """The bytes received so far, and the server's name for the version they belong to."""

    def __init__(self, target: Path) -> None:
        self.path = target.with_name(f"{target.name}.part")
        self._version = target.with_name(f".{target.name}.version")

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    @property
    def version(self) -> str:
        return self._version.read_text("latin-1") if self._version.exists() else ""

    def restart(self, version: str) -> None:
        self.path.write_bytes(b"")
        self._version.write_text(version, "latin-1")

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
        self._version.unlink(missing_ok=True)


def download(remote: RemoteFile, folder: Path, progress: Progress) -> list[str]:
    """Put `remote` in its place under `folder`, and return warnings about what arrived."""
    target = folder / remote.path
    target.parent.mkdir(parents=True, exist_ok=True)
    with _alone_on(target):
        partial = _Partial(target)
        _complete(remote.url, partial, progress)
        with partial.path.open("r+b") as file:
            os.fsync(file.fileno())
        partial.path.replace(target)
        partial.discard()
    return _mismatches(remote, target)


@contextmanager
def _alone_on(target: Path) -> Iterator[None]:
    """Keep a second run from appending to the same partial file."""
    path = target.with_name(f".{target.name}.lock")
    try:
        held = FileLock(path).acquire(timeout=0)
    except Timeout:
        raise DownloadError(f"{target}: another run is downloading it; let that finish") from None
    with held:
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def _complete(url: str, partial: _Partial, progress: Progress) -> None:
    pauses = iter(PAUSES)
    furthest = partial.size
    while True:
        try:
            return _attempt(url, partial, progress)
        except _PassingError as error:
            if partial.size > furthest:
                furthest, pauses = partial.size, iter(PAUSES)
            if (pause := next(pauses, None)) is None:
                way_out = "resume" if partial.size else "try again"
                raise DownloadError(f"{url}: {error}; rerun the command to {way_out}") from error
            progress.notice(f"{url}: {error}; retrying in {pause:g} s")
            time.sleep(pause)


def _attempt(url: str, partial: _Partial, progress: Progress) -> None:
    with _request(url, partial) as response:
        total = _align(response, partial)
        done = partial.size
        with partial.path.open("ab") as file:
            while block := _receive(response):
                done += file.write(block)
                progress.update(done, total)
    if done != total and (total is not None or not _is_whole_gzip(partial.path)):
        raise _PassingError(f"the connection closed after {done:,} bytes")


def _request(url: str, partial: _Partial) -> HTTPResponse:
    headers = {"User-Agent": f"spartucker/{__version__}"}
    # Without a version, the rest of a file could be spliced onto the start of an older one.
    if partial.size and partial.version:
        # One byte of overlap keeps the range valid when everything has already arrived.
        headers |= {"Range": f"bytes={partial.size - 1}-", "If-Range": partial.version}
    try:
        response = urlopen(Request(url, headers=headers), timeout=TIMEOUT)
    except HTTPError as error:
        error.close()
        cause = f"the server answered {error.code} {error.reason}"
        if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            partial.discard()
        elif error.code < 500 and error.code not in (408, 429):
            raise DownloadError(f"{url}: {cause}; the file may have moved") from error
        raise _PassingError(cause) from error
    except URLError as error:
        if isinstance(error.reason, ssl.SSLCertVerificationError):
            raise DownloadError(f"{url}: {error.reason}") from error
        raise _PassingError(f"cannot connect ({error.reason})") from error
    except (OSError, HTTPException) as error:
        raise _PassingError(f"no answer ({error})") from error
    if response.headers.get_content_type() == "text/html":
        response.close()
        raise DownloadError(f"{url}: got a web page, not the file; check the network's proxy")
    return response


def _align(response: HTTPResponse, partial: _Partial) -> int | None:
    """Cut the partial file to where the response starts, and return the whole file's size."""
    headers = response.headers
    tag = headers.get("ETag", "")
    version = tag if tag.startswith('"') else headers.get("Last-Modified", "")
    if response.status != HTTPStatus.PARTIAL_CONTENT:
        partial.restart(version)
        return response.length
    span = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", headers.get("Content-Range", ""))
    if span is None or int(span[1]) >= partial.size or version not in ("", partial.version):
        partial.discard()
        raise _PassingError("the server sent a part that does not fit the bytes at hand")
    os.truncate(partial.path, int(span[1]))
    return int(span[2])


def _receive(response: HTTPResponse) -> bytes:
    # Apart from the write, so that a full disk is not retried as if it were the network.
    try:
        return response.read1(BLOCK)
    except (OSError, HTTPException) as error:
        raise _PassingError(f"the connection broke ({error})") from error


def _is_whole_gzip(path: Path) -> bool:
    """Where the server gives no length, only the gzip trailer tells the end from a break."""
    try:
        with gzip.open(path) as file:
            while file.read(BLOCK):
                pass
    except (EOFError, gzip.BadGzipFile, zlib.error):
        return False
    return path.stat().st_size > 0


def _mismatches(remote: RemoteFile, target: Path) -> list[str]:
    caveat = "the catalogue's figure is unchecked, so the file is kept"
    size = target.stat().st_size
    if remote.size not in (None, size):
        return [f"{target} has {size:,} bytes, not the {remote.size:,} on record; {caveat}"]
    if remote.sha256 is not None:
        with target.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != remote.sha256:
                return [f"{target} does not have the SHA-256 hash on record; {caveat}"]
    return []
