"""Factors that are not held whole, but make the rows that are asked for."""

import operator
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from spartucker.linalg.tall import rows_at, spans


class Rows(ABC):
    """A read-only array that is indexed like an ndarray, and becomes one with `numpy.asarray`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    is_stored = False  # Only such are handed to users as they are.

    @abstractmethod
    def _take(self, rows: np.ndarray) -> np.ndarray:
        """The rows at a vector of indices that are in bounds."""

    @abstractmethod
    def _whole(self) -> np.ndarray:
        """All the rows."""

    def _range(self, rows: range) -> np.ndarray:
        return self._take(np.arange(rows.start, rows.stop, rows.step))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("this array is not held whole, so it cannot be had without a copy")
        return np.asarray(self._whole(), dtype)

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if first is Ellipsis or first is None:
            return self._whole()[key]
        if isinstance(first, slice):
            return self._range(range(len(self))[first])[:, *rest]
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


class SparseRows(Rows):
    """A matrix of `size` rows that is zero but for `values`, at the ascending `indices`."""

    def __init__(self, indices: np.ndarray, values: np.ndarray, size: int) -> None:
        self.indices, self.values = indices, values
        self.shape, self.dtype = (size, values.shape[1]), values.dtype

    def _take(self, rows: np.ndarray) -> np.ndarray:
        taken = np.zeros((len(rows), self.shape[1]))
        if len(self.indices):
            places = self._places(rows).clip(max=len(self.indices) - 1)
            stored = self.indices[places] == rows
            taken[stored] = rows_at(self.values, places[stored])
        return taken

    def _range(self, rows: range) -> np.ndarray:
        if rows.step != 1:
            return super()._range(rows)
        taken = np.zeros((len(rows), self.shape[1]))
        stored = slice(*self._places(np.array([rows.start, rows.stop])))
        indices, values = self.indices[stored], self.values[stored]
        for span in spans(values):
            taken[indices[span] - rows.start] = values[span]
        return taken

    def _whole(self) -> np.ndarray:
        return self[:]

    def _places(self, rows: np.ndarray) -> np.ndarray:
        # In another type, all the indices would be converted for each search.
        return np.searchsorted(self.indices, rows.astype(self.indices.dtype))


class Stacked(Rows):
    """One matrix above another."""

    def __init__(self, upper: Any, lower: Any) -> None:
        self._upper, self._lower = upper, lower
        self.shape, self.dtype = (len(upper) + len(lower), upper.shape[1]), np.dtype(np.float64)

    def _take(self, rows: np.ndarray) -> np.ndarray:
        taken, is_upper = np.empty((len(rows), self.shape[1])), rows < len(self._upper)
        taken[is_upper] = rows_at(self._upper, rows[is_upper])
        taken[~is_upper] = rows_at(self._lower, rows[~is_upper] - len(self._upper))
        return taken

    def _whole(self) -> np.ndarray:
        return np.vstack([self._upper, self._lower])


def made_if_small(factor: Rows | None) -> Any:
    """A factor as an ndarray, unless that takes much memory."""
    return np.asarray(factor) if factor is not None and np.prod(factor.shape) <= 1 << 21 else factor


def leading_rows(factor: Any, count: int = 5) -> list[list[int]]:
    """For each column, the rows of its few largest positive entries, largest first."""
    rows, values = np.zeros((0, factor.shape[1]), np.int64), np.zeros((0, factor.shape[1]))
    for span in spans(factor):
        part = factor[span]
        numbers = np.broadcast_to(np.arange(span.start, span.stop)[:, None], part.shape)
        rows, values = np.vstack([rows, numbers]), np.vstack([values, part])
        best = np.argsort(-values, axis=0, kind="stable")[:count]
        rows, values = np.take_along_axis(rows, best, 0), np.take_along_axis(values, best, 0)
    return [own[sizes > 0].tolist() for own, sizes in zip(rows.T, values.T, strict=True)]
