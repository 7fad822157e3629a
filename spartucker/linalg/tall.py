"""Arithmetic on tall matrices, a few rows at a time.

A tall matrix is an ndarray, in memory or mapped from scratch. Whatever goes through `spans` leaves
no mapped page resident, and a matrix made from a mapped one is mapped too. A matrix that is only
read may be anything with a shape that can be sliced.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from spartucker.runtime.mapped import folder_of, mapped_zeros, release

_CHUNK_CELLS = 1 << 16
_LEAST_CHUNK = 512
_RESIDENT_BYTES = 1 << 22


def spans(*matrices: Any) -> Iterator[slice]:
    """Cut the rows of equally tall matrices: small for the cache, and large enough for BLAS."""
    size = len(matrices[0])
    step = max(_CHUNK_CELLS // max(1, *(each.shape[1] for each in matrices)), _LEAST_CHUNK)
    mapped = [each for each in matrices if folder_of(each)]
    stride = max([1, *(each.strides[0] for each in mapped)])
    stretch = step * max(_RESIDENT_BYTES // (step * stride), 1)
    for first in range(0, size, stretch):
        try:
            for start in range(first, min(first + stretch, size), step):
                yield slice(start, min(start + step, size))
        finally:
            for each in mapped:
                release(each[first : first + stretch])


def row_chunks(tall: Any) -> Iterator[np.ndarray]:
    """The rows of each span."""
    return (tall[span] for span in spans(tall))


def rows_at(tall: Any, rows: np.ndarray) -> np.ndarray:
    """`tall[rows]`, for a vector of indices from 0."""
    if not folder_of(tall):
        return tall[rows]
    taken = np.empty((len(rows), tall.shape[1]))
    order = np.argsort(rows)
    stretches = rows[order] // max(_RESIDENT_BYTES // tall.strides[0], 1)
    for places in np.split(order, np.flatnonzero(np.diff(stretches)) + 1) if len(rows) else ():
        taken[places] = tall[rows[places]]
        release(tall[rows[places[0]] : rows[places[-1]] + 1])
    return taken


def empty_beside(tall: Any, columns: int) -> np.ndarray:
    """An uninitialised matrix of the same height, kept in the same way."""
    folder = folder_of(tall)
    return mapped_zeros((len(tall), columns), folder) if folder else np.empty((len(tall), columns))


def assign(target: np.ndarray, source: Any) -> np.ndarray:
    """Write `source` over `target`."""
    for span in spans(target, source):
        target[span] = source[span]
    return target


def resident(tall: np.ndarray) -> np.ndarray:
    """The matrix itself if it is in memory, else a copy that is."""
    return assign(np.empty(tall.shape), tall) if folder_of(tall) else tall


def add(target: np.ndarray, source: np.ndarray) -> None:
    """Add `source` to `target`."""
    for span in spans(target, source):
        target[span] += source[span]


def joined(*talls: np.ndarray) -> np.ndarray:
    """A new matrix of the columns of all, kept like the last."""
    out, start = empty_beside(talls[-1], sum(each.shape[1] for each in talls)), 0
    for each in talls:
        assign(out[:, start : start + each.shape[1]], each)
        start += each.shape[1]
    return out


def by_rows(function: Callable[..., np.ndarray], *talls: Any, columns: int) -> np.ndarray:
    """A new matrix, kept like the first, whose rows are a function of the same rows of all."""
    out = empty_beside(talls[0], columns)
    for span in spans(out, *talls):
        out[span] = function(*(each[span] for each in talls))
    return out


def row_scores(function: Callable[..., np.ndarray], *talls: Any) -> np.ndarray:
    """A vector in memory with one number for each row, a function of that row of all."""
    scores = np.empty(len(talls[0]))
    for span in spans(*talls):
        scores[span] = function(*(each[span] for each in talls))
    return scores


def product(tall: np.ndarray, small: np.ndarray) -> np.ndarray:
    """`tall @ small`."""
    return by_rows(lambda rows: rows @ small, tall, columns=small.shape[1])


def multiply(tall: np.ndarray, small: np.ndarray) -> np.ndarray:
    """`tall @ small`, written over the leading columns of `tall`."""
    for chunk in row_chunks(tall):
        chunk[:, : small.shape[1]] = chunk @ small
    return tall[:, : small.shape[1]]


def inner(left: Any, right: Any) -> np.ndarray:
    """`left.T @ right`."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for span in spans(left, right):
        rows = left[span]
        total += rows.T @ (rows if right is left else right[span])
    return total


def column_dots(left: Any, right: Any) -> np.ndarray:
    """The inner product of each column of one with the same column of the other."""
    dots = (np.einsum("ij,ij->j", left[span], right[span]) for span in spans(left, right))
    return sum(dots, np.zeros(left.shape[1]))


def row_dots(left: Any, right: Any) -> np.ndarray:
    """The inner product of each row of one with the same row of the other."""
    return row_scores(partial(np.einsum, "ij,ij->i"), left, right)
