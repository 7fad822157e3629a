"""Paths and fsspec URLs behind one set of functions."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from spartucker.errors import (
    InputError,
    MissingExtraError,
    MissingInputError,
    SpartuckerError,
    import_optional,
)

Location = str | os.PathLike[str]

# A scheme has two letters or more, which tells it from a Windows drive.
_URL = re.compile(r"[a-z][a-z0-9+.-]+(::[a-z0-9+.-]+)*://", re.IGNORECASE)


def is_url(location: object) -> bool:
    """Whether this is text such as "s3://bucket/key"."""
    return isinstance(location, str) and _URL.match(location) is not None


def local_path(location: Location) -> Path | None:
    """The path of a location on this machine, "file://" URLs included, or None."""
    text = os.fspath(location).removeprefix("file://")
    return None if is_url(text) else Path(text)


def absolute(location: Location) -> str:
    """A spelling that means the same in any working directory."""
    path = local_path(location)
    return os.fspath(location if path is None else path.absolute())


def join(location: Location, name: str) -> str:
    """The location of `name` inside a folder."""
    inner, chain, outer = os.fspath(location).partition("::")
    if chain and is_url(inner):
        return f"{inner.rstrip('/')}/{name}::{outer}"
    return f"{os.fspath(location).rstrip('/')}/{name}"


def filesystem(url: Location) -> tuple[Any, str]:
    """The fsspec file system of a URL, with no stale listing, and the path within it."""
    fsspec = import_optional("fsspec", "a URL", "fsspec")
    try:
        system, path = fsspec.core.url_to_fs(os.fspath(url))
    except ImportError as error:
        raise MissingExtraError(f"{url}: {error}") from error
    system.invalidate_cache()
    return system, path.rstrip("/")


def open_binary(location: Location) -> BinaryIO:
    """Open a file for reading and seeking."""
    with _reading(location):
        if (path := local_path(location)) is not None:
            return path.open("rb")
        system, key = filesystem(location)
        return system.open(key, "rb")


def read_bytes(location: Location) -> bytes | None:
    """The content of a small file, or None if there is no such file."""
    with _reading(location), suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
        if (path := local_path(location)) is not None:
            return path.read_bytes()
        system, key = filesystem(location)
        return system.cat_file(key)
    return None


def exists(location: Location) -> bool:
    """Whether a file or folder is there."""
    with _reading(location):
        if (path := local_path(location)) is not None:
            return path.exists()
        system, key = filesystem(location)
        return system.exists(key)


def is_folder(location: Location) -> bool:
    """Whether a folder, or a prefix of an object store, is there."""
    with _reading(location):
        if (path := local_path(location)) is not None:
            return path.is_dir()
        system, key = filesystem(location)
        return system.isdir(key)


def files_in(folder: Location) -> Iterator[str]:
    """The relative names of all files below a folder. A link counts as a file."""
    with _reading(folder):
        if (path := local_path(folder)) is not None:
            yield from _local_files(path)
        else:
            system, key = filesystem(folder)
            names = (name.removeprefix(key).lstrip("/") for name in system.find(key))
            yield from (name for name in names if name and not name.endswith("/"))


def size_of(location: Location) -> int:
    """The bytes in a file, or in all files below a folder."""
    with _reading(location):
        if (path := local_path(location)) is None:
            system, key = filesystem(location)
            return int((system.du(key) if system.isdir(key) else system.size(key)) or 0)
        if not path.is_dir():
            return path.stat().st_size
        total = 0
        for name in _local_files(path):
            with suppress(FileNotFoundError):  # Another run may be replacing the folder.
                total += (path / name).lstat().st_size
        return total


def _local_files(folder: Path, prefix: str = "") -> Iterator[str]:
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _local_files(folder / entry.name, f"{prefix}{entry.name}/")
            else:
                yield prefix + entry.name


def cause_of(error: BaseException) -> str:
    """What went wrong, without an error number or a repeat of the path."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


@contextmanager
def _reading(location: Location) -> Iterator[None]:
    # Each remote file system has exceptions of its own, with no common base.
    failures = Exception if is_url(location) else OSError
    try:
        yield
    except SpartuckerError:
        raise
    except FileNotFoundError as error:
        raise MissingInputError(f"{location}: no such file or folder") from error
    except failures as error:
        raise InputError(f"{location}: cannot be read: {cause_of(error)}") from error
