"""What a result was made from, recorded in its store so that a rerun can tell what is done."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

from spartucker.errors import SpartuckerError
from spartucker.files import locations, web
from spartucker.files.digests import digest_of, digesting
from spartucker.options import SETTINGS, MethodOptions, ReadOptions
from spartucker.store import read_header

Origin = dict[str, Any]

_UNKNOWN = "unknown"
APPENDED = "appended"


def origin_of(source: str, read: ReadOptions, options: MethodOptions) -> Origin:
    """Describe a job. Paths appear only as digests, because results get passed around."""
    with recording(source, read, options) as origin:
        return origin()


@contextmanager
def recording(
    source: str, read: ReadOptions, options: MethodOptions
) -> Iterator[Callable[[], Origin]]:
    """Give a call for the origin of the job in the block, and digest its input meanwhile."""
    origin, files = _outline(source, read, options), _telling_files(source)
    if read.labels is not None and locations.is_folder(read.labels):
        origin["labels"] = digest_of(_files(os.fspath(read.labels)))
    if files is None:
        yield lambda: origin
        return
    before = _last_changes(files)
    with digesting(files) as digest:

        def finish() -> Origin:
            content = digest()
            # An input that changed during the run does not pass for done.
            is_known = files and _last_changes(files) == before
            # The content decides from now on, and a small store has no bytes to spare.
            return origin | {"state": None, "content": content if is_known else _UNKNOWN}

        yield finish


def stored_origin(target: str) -> Origin | None:
    """The origin of the result at `target`, if there is one and it has one."""
    try:
        return read_header(target).get("origin")
    except SpartuckerError:
        return None


def difference(old: Origin, source: str, read: ReadOptions, options: MethodOptions) -> str | None:
    """Say how the result with the `old` origin was made differently, or None if it was not."""
    new = _outline(source, read, options)
    if old["place"] != new["place"]:
        return "another input"
    if new["state"] is None:
        return "a stream, which cannot be compared"
    if "labels" in old and read.labels is not None:
        is_same = old["labels"] == digest_of(_files(os.fspath(read.labels)))
        new["options"]["labels"] = old["options"]["labels"] if is_same else _UNKNOWN
    changed = [
        f"`{name}`"
        for name, setting in SETTINGS.items()
        if old["options"].get(name, setting.default) != new["options"].get(name, setting.default)
    ]
    if changed:
        return f"other options ({', '.join(changed)})"
    if "content" not in old:
        is_same = old["state"] == new["state"]
    elif old["content"] == APPENDED:
        return "this input and slices that were appended"
    elif old["content"] == _UNKNOWN:
        return "an input whose content could not be recorded"
    else:
        is_same = old["content"] == digest_of(_telling_files(source) or [])
    return None if is_same else "this input before it was last modified"


def is_doubtful(old: Origin, source: str, target: str) -> bool:
    """Whether an origin has only size and time to go by, and the input may have other content."""
    if "content" in old or not (files := _telling_files(source)):
        return False
    if web.is_web(source):
        return True
    store = locations.local_path(target)
    return store is not None and max(_last_changes(files), default=0) > store.stat().st_mtime_ns


def read_as_made(target: str, source: str) -> ReadOptions:
    """The options with which `source` was read, if the result at `target` was made from it."""
    origin = stored_origin(target)
    if origin is None or origin["place"] != place_of(source):
        return ReadOptions()
    return ReadOptions.among(origin["options"] | {"labels": None})


def place_of(source: str) -> str:
    """A digest of where the input is, however its path is spelled."""
    return _digest(canonical(source))


def canonical(location: str) -> str:
    """One spelling for each place."""
    path = locations.local_path(location)
    return location.rstrip("/") if path is None or location == "-" else os.path.realpath(path)


def is_stream(source: str) -> bool:
    """Whether this is standard input or a pipe, which has no size and is read only once."""
    path = locations.local_path(source)
    return source == "-" or (
        path is not None and path.exists() and not path.is_file() and not path.is_dir()
    )


def _outline(source: str, read: ReadOptions, options: MethodOptions) -> Origin:
    """All of an origin that takes no reading."""
    labels = None if read.labels is None else _state(os.fspath(read.labels))
    settings = replace(read, labels=labels).chosen() | options.chosen()
    return {
        "place": place_of(source),
        "state": None if is_stream(source) else _state(source),
        "options": json.loads(json.dumps(settings)),
    }


def _telling_files(source: str) -> list[str] | None:
    """The files whose content stands for an input's, or None if it is not to be read for that."""
    if is_stream(source) or not locations.exists(source):
        return None
    if locations.local_path(source) is None and not web.is_web(source):
        system, _ = locations.filesystem(source)
        if system.async_impl:
            return None  # An object's tag changes with its content, and is part of its state.
    if not locations.is_folder(source):
        return [source]
    with suppress(SpartuckerError):
        read_header(source)
        if locations.exists(root := locations.join(source, "zarr.json")):
            return [root]  # It vouches for all the rest.
    return _files(source)


def _files(folder: str) -> list[str]:
    return [locations.join(folder, name) for name in sorted(locations.files_in(folder))]


def _last_changes(files: list[str]) -> list[int]:
    """When the local ones were last changed, by the time that no copy can set."""
    paths = filter(None, map(locations.local_path, files))
    return [path.stat().st_ctime_ns if path.exists() else 0 for path in paths]


def _state(location: str) -> str | None:
    """A digest of sizes and modification times, or of a file system's own tags."""
    if not locations.exists(location):
        return None
    if (path := locations.local_path(location)) is None:
        system, key = locations.filesystem(location)
        keys = [key] if web.is_web(location) else system.find(key)
        return _digest([(PurePath(name).name, system.ukey(name)) for name in keys])
    names = sorted(locations.files_in(path)) if path.is_dir() else [""]
    stats = [(name, Path(path, name).stat()) for name in names]
    return _digest([(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats])


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]
