"""Factors and labels that stay in their store until rows are asked for."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from spartucker.store.chunks import StoredArray
from spartucker.tensors.rows import Rows

_CACHED_CHUNKS = 64


class LazyRows(Rows):
    """A read-only array that reads, and checks, only the chunks that hold the rows indexed."""

    is_stored = True

    def __init__(self, array: StoredArray) -> None:
        self._array = array
        self._band = lru_cache(_CACHED_CHUNKS)(lambda number: _read_band(array, number))
        self.shape, self.dtype = array.grid.shape, array.grid.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyRows, (self._array,)

    def __iter__(self) -> Iterator[Any]:
        for number in range(self._array.grid.counts[0]):
            yield from self._band(number).copy()

    def _whole(self) -> np.ndarray:
        return self._array.read()

    def _take(self, rows: np.ndarray) -> np.ndarray:
        taken = np.empty((len(rows), *self.shape[1:]), self.dtype)
        bands, offsets = np.divmod(rows, self._array.grid.chunks[0])
        order = np.argsort(bands, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(bands[order])) + 1):
            if len(places):
                taken[places] = self._band(int(bands[places[0]]))[offsets[places]]
        return taken


def _read_band(array: StoredArray, number: int) -> np.ndarray:
    """The chunks that hold one range of rows, side by side."""
    if len(array.grid.shape) == 1:
        return array.chunk((number,)).read()
    return np.hstack([array.chunk((number, part)).read() for part in range(array.grid.counts[1])])
