"""A store in one file: NAME.zarr.zip, whose chunks are stored as they are and read in place."""

import io
import os
import re
import struct
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from spartucker.errors import MissingInputError, SpartuckerError, StoreError
from spartucker.files import locations, web
from spartucker.files.locations import Location

_MEMBER = re.compile(r"(.*\.zarr\.zip)(?:/(.*))?", re.IGNORECASE | re.DOTALL)
# A member's own header: its method, checksum, and the lengths of its name and extra field.
_HEADER = struct.Struct("<8xH4xI8xHH")
_MOST_READ = 1 << 28
# From about 2 GB on, each member and the archive's end may need fields of 64 bits.
_LARGE, _LARGE_MEMBER, _LARGE_END = 10**9, 48, 76
_DIGESTS_VARY = 12  # bytes, by which a deflated text depends on its digests


def is_zipped(location: Location) -> bool:
    """Whether this names a store in one file."""
    found = _split(location)
    return found is not None and not found[1]


def read_member(location: Location, span: slice | None = None) -> bytes | None:
    """Like `locations.read_bytes`, for a file of a store that may be zipped."""
    if (found := _split(location)) is None or not found[1]:
        return locations.read_bytes(location, span)
    path, name = found
    try:
        known = _directory(path).get(name)
        if known is not None and (offset := _offset(path, known)) is not None:
            # zipfile would read all that lies before the span, for a checksum that digests replace.
            start, stop = _bounds(known, span)
            return locations.read_bytes(path, slice(offset + start, offset + stop))
        with _opened(path) as archive:
            member = archive.NameToInfo.get(name)
            if _place(member) != _place(known):  # The archive has been replaced.
                _directory.cache_clear()
                if member is not None and _offset(path, member) is not None:
                    return read_member(location, span)
            if member is None:
                return None
            start, stop = _bounds(member, span)
            with archive.open(member) as opened:
                opened.seek(start)
                return opened.read(stop - start)
    except MissingInputError:
        return None


def members(location: Location) -> list[str]:
    """The names of the files in an archive."""
    with _opened(location) as archive:
        return [name for name in archive.namelist() if not name.endswith("/")]


def write_archive(folder: Path, path: Path) -> None:
    """Zip a store. Equal stores give equal files."""
    with zipfile.ZipFile(path, "w") as archive:
        for name in sorted(locations.files_in(folder)):
            member = _member(name)
            member.file_size = (folder / name).stat().st_size
            with (folder / name).open("rb") as source, archive.open(member, "w") as target:
                while content := source.read(1 << 20):
                    target.write(content)


def overhead(texts: Mapping[str, bytes], chunks: Iterable[str], size: int) -> int:
    """The most that an archive of some metadata takes beyond the `size` of its chunks."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in {**texts, **dict.fromkeys(chunks, b"")}.items():
            archive.writestr(_member(name), content)
        wider = _LARGE_MEMBER * len(archive.filelist) + _LARGE_END if size >= _LARGE else 0
    return buffer.tell() + _DIGESTS_VARY * len(texts) + wider


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)
    member.compress_type = zipfile.ZIP_DEFLATED if name.endswith(".json") else zipfile.ZIP_STORED
    member.create_system, member.external_attr = 3, 0o644 << 16  # Unix, wherever it is written
    return member


def _split(location: Location) -> tuple[str, str] | None:
    """The archive that a location is or lies in, and its name there."""
    text, query = os.fspath(location), ""
    if web.is_web(text):
        text, mark, query = text.partition("?")
        query = mark + query
    if (found := _MEMBER.fullmatch(text)) is None:
        return None
    path = locations.local_path(found[1])
    return None if path is not None and path.is_dir() else (found[1] + query, found[2] or "")


@contextmanager
def _opened(path: Location) -> Iterator[zipfile.ZipFile]:
    with locations.reading(path), locations.open_binary(path) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield archive
        except (SpartuckerError, ConnectionError):
            raise
        except Exception as error:  # Each kind of compression has failures of its own.
            raise StoreError(
                f"{path} is damaged or is no zip archive ({error}); "
                "restore it from a copy or make it again"
            ) from error


@lru_cache(8)
def _directory(path: str) -> dict[str, zipfile.ZipInfo]:
    """The members as they once were. `_offset` tells whether one still is."""
    with _opened(path) as archive:
        return archive.NameToInfo


def _offset(path: str, member: zipfile.ZipInfo) -> int | None:
    """Where a member's bytes start, if they are stored as they are, and where they were."""
    name, at = member.filename.encode(), member.header_offset
    if member.compress_type != zipfile.ZIP_STORED or not 0 <= at < 1 << 62:
        return None
    header = locations.read_bytes(path, slice(at, at + _HEADER.size + len(name))) or b""
    if header[_HEADER.size :] != name:
        return None
    method, crc, length, extra = _HEADER.unpack_from(header)
    is_same = (method, crc) == (zipfile.ZIP_STORED, member.CRC)
    return at + _HEADER.size + length + extra if is_same else None


def _place(member: zipfile.ZipInfo | None) -> tuple[int, ...] | None:
    return (member.header_offset, member.CRC, member.compress_type) if member else None


def _bounds(member: zipfile.ZipInfo, span: slice | None) -> tuple[int, int]:
    start, stop, _ = (span or slice(None)).indices(member.file_size)
    return start, min(max(start, stop), start + _MOST_READ)
