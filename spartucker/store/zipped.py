"""A store in one file: NAME.zarr.zip, whose chunks are stored as they are and read in place."""

import io
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from spartucker.errors import MissingInputError, StoreError
from spartucker.files import locations
from spartucker.files.locations import Location

_MEMBER = re.compile(r"(.*\.zarr\.zip)(?:/([^?]*))?(\?.*)?", re.IGNORECASE | re.DOTALL)
_MOST_METADATA = 1 << 28
_DIGESTS_VARY = 12  # bytes, by which a deflated text depends on its digests


def is_zipped(location: Location) -> bool:
    """Whether this names a store in one file."""
    found = _MEMBER.fullmatch(os.fspath(location))
    return found is not None and not found[2] and not _is_local_folder(found[1])


def read_member(location: Location, span: slice | None = None) -> bytes | None:
    """Like `locations.read_bytes`, for a file of a store that may be zipped."""
    found = _MEMBER.fullmatch(os.fspath(location))
    if found is None or not found[2] or _is_local_folder(found[1]):
        return locations.read_bytes(location, span)
    path = found[1] + (found[3] or "")
    try:
        with locations.open_binary(path) as file, zipfile.ZipFile(file) as archive:
            member = archive.getinfo(found[2])
            start, stop, _ = (span or slice(None)).indices(member.file_size)
            if member.compress_type != zipfile.ZIP_STORED:
                with archive.open(member) as opened:
                    opened.seek(start)
                    return opened.read(min(stop - start, _MOST_METADATA))
            # zipfile would read all that lies before the span, for a checksum that digests replace.
            file.seek(member.header_offset + 26)
            file.seek(sum(struct.unpack("<HH", file.read(4))) + start, os.SEEK_CUR)
            return file.read(max(min(stop - start, _MOST_METADATA), 0))
    except (KeyError, MissingInputError):
        return None
    except (
        zipfile.BadZipFile,
        zlib.error,
        struct.error,
        EOFError,
        RuntimeError,
        OSError,
        ValueError,
    ) as error:
        raise StoreError(
            f"{path} is damaged or is no zip archive ({error}); "
            "restore it from a copy or make it again"
        ) from error


def members(location: Location) -> list[str]:
    """The names of the files in an archive that `read_member` has opened."""
    with locations.open_binary(location) as file, zipfile.ZipFile(file) as archive:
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


def overhead(texts: Mapping[str, bytes], chunks: Iterable[str]) -> int:
    """The most that an archive of some metadata takes beyond its chunks' own bytes."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in {**texts, **dict.fromkeys(chunks, b"")}.items():
            archive.writestr(_member(name), content)
    return buffer.tell() + _DIGESTS_VARY * len(texts)


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)
    member.compress_type = zipfile.ZIP_DEFLATED if name.endswith(".json") else zipfile.ZIP_STORED
    member.external_attr = 0o644 << 16
    return member


def _is_local_folder(location: str) -> bool:
    path = locations.local_path(location)
    return path is not None and path.is_dir()
