"""Write entries as FROSTT text."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from isal import igzip

from spartucker.files.atomic import replacing_file
from spartucker.tensors.source import Entries
from spartucker_kernels.spell import INDEX_BYTES, SPELLED, VALUE_BYTES, spell_lines

SHAPE_COMMENT = "# spartucker shape:"
_BATCH = 1 << 15


def write_lines(stream: Any, coords: np.ndarray, values: np.ndarray) -> None:
    """Write 0-based entries to a binary stream as 1-based lines. Values read back exactly."""
    line_bytes = coords.shape[1] * INDEX_BYTES + VALUE_BYTES
    text = np.empty(min(len(values), _BATCH) * line_bytes, np.uint8)
    for start in range(0, len(values), _BATCH):
        batch = np.asarray(values[start : start + _BATCH], np.float64)
        is_whole = (np.abs(batch) < 2**53) & (np.rint(batch) == batch)
        spelled = "\n".join(map(repr, batch[~is_whole].tolist())) + "\n"
        length = spell_lines(
            np.ascontiguousarray(coords[start : start + _BATCH], np.uint32),
            np.where(is_whole, batch, SPELLED).astype(np.int64),
            np.frombuffer(spelled.encode(), np.uint8),
            text,
        )
        stream.write(text.data[:length])


def write_tns(
    entries: Iterable[Entries],
    target: str | os.PathLike[str],
    *,
    shape: Sequence[int],
    force: bool = False,
) -> None:
    """Write 0-based entries to a .tns or .tns.gz file, which appears whole or not at all.

    A comment, which other tools skip, keeps the empty slices at the end of a mode.
    """
    with replacing_file(target, force) as path, ExitStack() as files:
        file: Any = files.enter_context(path.open("wb"))
        if os.fspath(target).lower().endswith(".gz"):
            # With no name and no time, equal tensors give equal files.
            file = files.enter_context(igzip.IGzipFile("", "wb", fileobj=file, mtime=0))
        file.write(f"{SHAPE_COMMENT} {' '.join(map(str, shape))}\n".encode())
        for coords, values in entries:
            write_lines(file, coords, values)
