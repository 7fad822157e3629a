"""Write entries as FROSTT text."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from isal import igzip

from spartucker.files.atomic import replacing_file
from spartucker.runtime.executor import Executor
from spartucker.tensors.source import Entries
from spartucker_kernels.spell import INDEX_BYTES, SPELLED, VALUE_BYTES, spell_lines

SHAPE_COMMENT = "# spartucker shape:"
_NUMBERS = 1 << 18
_TENS = np.array([float(10**power) for power in range(19)])
_BOUNDS = np.array([float(f"1e{power}") for power in range(-4, 15)])


def write_lines(stream: Any, coords: np.ndarray, values: np.ndarray) -> None:
    """Write 0-based entries to a binary stream as 1-based lines. Values read back exactly."""
    for batch in _batches([Entries(coords, values)]):
        stream.write(_spelled(batch))


def write_text(
    stream: Any, entries: Iterable[Entries], shape: Sequence[int], executor: Executor | None = None
) -> None:
    """Write lines under a comment, which other tools skip, that keeps trailing empty slices."""
    stream.write(f"{SHAPE_COMMENT} {' '.join(map(str, shape))}\n".encode())
    batches = _batches(entries)
    for text in map(_spelled, batches) if executor is None else executor.map(_spelled, batches):
        stream.write(text)


def write_tns(
    entries: Iterable[Entries],
    target: str | os.PathLike[str],
    *,
    shape: Sequence[int],
    force: bool = False,
    executor: Executor | None = None,
) -> None:
    """Write 0-based entries to a .tns or .tns.gz file, which appears whole or not at all."""
    with replacing_file(target, force) as path, ExitStack() as files:
        file: Any = files.enter_context(path.open("wb"))
        if os.fspath(target).lower().endswith(".gz"):
            # With no name and no time, equal tensors give equal files.
            file = files.enter_context(igzip.IGzipFile("", "wb", fileobj=file, mtime=0))
        write_text(file, entries, shape, executor)


def _batches(entries: Iterable[Entries]) -> Iterator[Entries]:
    for coords, values in entries:
        for start in range(0, len(values), step := _NUMBERS // coords.shape[1]):
            yield Entries(coords[start : start + step], values[start : start + step])


def _spelled(entries: Entries) -> memoryview:
    coords, values = (
        np.ascontiguousarray(entries.coords, np.uint32),
        np.asarray(entries.values, float),
    )
    digits, places = values.copy(), np.zeros(len(values), np.uint8)
    others = np.flatnonzero(~((np.abs(values) < 2**53) & (np.rint(values) == values)))
    # A decimal of up to 15 digits is spelled as Python would, at a fraction of the cost.
    powers = np.searchsorted(_BOUNDS, np.abs(rest := values[others]), side="right")
    places[others] = own = 19 - powers.clip(1, 18)
    with np.errstate(all="ignore"):
        shifted = np.rint(rest * _TENS[own])
        is_short = (shifted / _TENS[own] == rest) & (powers > 0) & (powers < 19)
    digits[others] = np.where(is_short, shifted, SPELLED)
    spelled = "\n".join(map(repr, rest[~is_short].tolist())) + "\n"
    text = np.empty(len(values) * (coords.shape[1] * INDEX_BYTES + VALUE_BYTES), np.uint8)
    numbers = digits.astype(np.int64), places, np.frombuffer(spelled.encode(), np.uint8)
    return text.data[: spell_lines(coords, *numbers, text)]
