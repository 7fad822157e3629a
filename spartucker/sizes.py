"""Byte counts as people write and read them."""

import math
import re
from collections.abc import Sequence
from numbers import Real

from spartucker.errors import OptionError

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


def parse_size(size: int | str, name: str = "memory") -> int:
    """Read a number of bytes, or text such as "512MB" (10^6 each) or "2GiB" (2^30 each)."""
    count = 0.0
    if isinstance(size, str) and (match := _SIZE.fullmatch(size)):
        number, prefix, binary = match.groups()
        power = " kmgt".index((prefix or " ").lower())
        count = float(number) * (1024 if binary else 1000) ** power
    elif isinstance(size, Real):
        count = float(size)
    if not 1 <= count < float("inf"):
        raise OptionError(f"`{name}` must be a size such as 512MB or 2GiB, got {size!r}")
    return int(count)


def format_size(count: float) -> str:
    """Write a number of bytes to three figures, in powers of 1000."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def model_bytes(shape: Sequence[int], rank: Sequence[int]) -> int:
    """The bytes of a dense core and its factors in float64."""
    return 8 * (math.prod(rank) + sum(size * each for size, each in zip(shape, rank, strict=True)))
