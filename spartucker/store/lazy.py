"""Factors and labels that stay in their store until rows are asked for."""

import operator
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from spartucker.store.chunks import StoredArray

_CACHED_CHUNKS = 64


class LazyRows:
    """A read-only array that reads, and checks, only the chunks that hold the rows indexed."""

    def __init__(self, array: StoredArray) -> None:
        self._array = array
        self._band = lru_cache(_CACHED_CHUNKS)(lambda number: _read_band(array, number))
        self.shape, self.dtype = array.grid.shape, array.grid.dtype
        self.ndim = len(self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyRows, (self._array,)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        for number in range(self._array.grid.counts[0]):
            yield from self._band(number).copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a stored array cannot be read without a copy")
        return np.asarray(self._array.read(), dtype)

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if first is Ellipsis or first is None:
            return self._array.read()[key]
        if isinstance(first, slice):
            return self._take(np.arange(*first.indices(len(self))))[:, *rest]
        rows = np.asarray(first)
        if rows.dtype == bool and rows.shape == self.shape[:1]:
            rows = np.flatnonzero(rows)
        if rows.size and rows.dtype.kind not in "iu":
            raise IndexError("rows are indexed by integers, a slice or a mask of their number")
        if rows.size and not -len(self) <= int(rows.min()) <= int(rows.max()) < len(self):
            raise IndexError(f"an index is out of bounds for {len(self)} rows")
        taken = self._take(rows.astype(np.intp).ravel() % len(self))
        if rows.ndim == 1 and not rest:
            return taken
        places = np.arange(rows.size).reshape(rows.shape)
        return taken[places if rows.ndim else operator.index(places), *rest]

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
