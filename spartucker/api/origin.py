"""What a result was made from, recorded in its store so that a rerun can tell what is done."""

import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

from spartucker.errors import SpartuckerError
from spartucker.files import locations, web
from spartucker.options import SETTINGS, MethodOptions, ReadOptions
from spartucker.store import read_header

Origin = dict[str, Any]


def origin_of(source: str, read: ReadOptions, options: MethodOptions) -> Origin:
    """Describe a job. Paths appear only as digests, because results get passed around."""
    labels = None if read.labels is None else _state(os.fspath(read.labels))
    settings = replace(read, labels=labels).chosen() | options.chosen()
    return {
        "place": place_of(source),
        "state": None if is_stream(source) else _state(source),
        "options": json.loads(json.dumps(settings)),
    }


def stored_origin(target: str) -> Origin | None:
    """The origin of the result at `target`, if there is one and it has one."""
    try:
        return read_header(target).get("origin")
    except SpartuckerError:
        return None


def difference(old: Origin, new: Origin) -> str | None:
    """Say how the result with the `old` origin was made differently, or None if it was not."""
    if old["place"] != new["place"]:
        return "another input"
    if new["state"] is None:
        return "a stream, which cannot be compared"
    if old["state"] != new["state"]:
        return "this input before it was last modified"
    changed = [
        f"`{name}`"
        for name, setting in SETTINGS.items()
        if old["options"].get(name, setting.default) != new["options"].get(name, setting.default)
    ]
    return f"other options ({', '.join(changed)})" if changed else None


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


def _state(location: str) -> str | None:
    """A digest of sizes and modification times: hashing the content would take a whole read."""
    if not locations.exists(location):
        return None
    if (path := locations.local_path(location)) is None:
        if web.is_web(location):
            return _digest(locations.size_of(location))
        system, key = locations.filesystem(location)
        return _digest([(PurePath(name).name, system.ukey(name)) for name in system.find(key)])
    names = sorted(locations.files_in(path)) if path.is_dir() else [""]
    stats = [(name, Path(path, name).stat()) for name in names]
    return _digest([(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats])


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]
