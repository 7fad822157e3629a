"""Norms that neither overflow nor underflow, and the scale under which squares are safe."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spartucker_kernels.values import add_moments

# Gram matrices of Gram products hold fourth powers.
_SAFE_EXPONENT = 100


class Moments(NamedTuple):
    """A summary of some values. The norm is not finite if one of them is not."""

    nnz: int
    sum: float
    norm: float


def moments(values: np.ndarray) -> Moments:
    """Summarise contiguous float64 values."""
    values = values.reshape(-1)
    spread = np.zeros((3, 512))
    add_moments(values, spread)
    with np.errstate(all="ignore"):
        count, total, squares = spread.sum(axis=1).tolist()
    if count and not 1e-200 < squares < 1e200:
        scale = scale_for(max(values.max(), -values.min()))
        if scale != 1:
            return Moments(int(count), total, moments(values * scale).norm / scale)
    return Moments(int(count), total, math.sqrt(squares))


def combined(parts: Iterable[Moments]) -> Moments:
    """The summary of all the parts' values."""
    counts, sums, norms = zip(Moments(0, 0.0, 0.0), *parts, strict=True)
    return Moments(sum(counts), sum(sums), math.hypot(*norms))


def scale_for(size: float) -> float:
    """A power of two that brings `size` near 1, or just 1 if it is moderate already."""
    exponent = math.frexp(size)[1]
    return (
        1.0 if abs(exponent) < _SAFE_EXPONENT else math.ldexp(1, -min(max(exponent, -1000), 1000))
    )
