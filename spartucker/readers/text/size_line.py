"""Matrix Market without its banner: a first line that may be the sizes, or may be an entry."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from spartucker.readers.streams import Stream, open_stream

# So many entries do not fit a first line by chance.
CONVINCING = 10

_INDENT = b' \t",;|+'
_ENTRY = re.compile(rb"[\r\n][%b]*\d" % _INDENT)


def bounds(sizes: Sequence[int], rows: Sequence[Sequence[int]]) -> bool:
    """Whether sizes and a count have room for these indices."""
    *shape, count = sizes
    if not rows or not all(len(row) == len(shape) for row in rows) or count > math.prod(shape):
        return False
    return all(index <= size for row in rows for index, size in zip(row, shape, strict=True))


def count_entries(stream: Stream, new_file: Callable[[], Path], offset: int) -> int:
    """The lines of numbers after the one at `offset`. What can be read only once is copied."""
    location = stream.as_file(new_file)
    stream.file = None
    count, rest = 0, b""
    with open_stream(location) as again:
        again.read(offset)
        for block in again.blocks():
            text = rest + block
            end = max(text.rfind(b"\n"), text.rfind(b"\r"), 0)
            count, rest = count + _count(text, end), text[end:][:256]
    return count + _count(rest, len(rest))


def _count(text: bytes, end: int) -> int:
    """The matches of `_ENTRY`. The pattern is slow, and needless unless a line is indented."""
    codes = np.frombuffer(text, np.uint8, end)
    firsts = codes[1:][(codes[:-1] == ord("\n")) | (codes[:-1] == ord("\r"))].tobytes()
    if len(firsts.translate(None, _INDENT)) < len(firsts):
        return len(_ENTRY.findall(text, 0, end))
    return len(firsts) - len(firsts.translate(None, b"0123456789"))
