"""A sparse tensor as arrays of indices and of values, in a file or in memory."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spartucker.errors import InputError
from spartucker.options import ReadOptions
from spartucker.options.settings import each_of
from spartucker.readers.arrays.memory import ArraySource, Locate
from spartucker.readers.checks import reading_as

AS_MATRIX = "is read as a dense matrix, but may list the entries of a sparse tensor"
RESAVE = 'if it does, save them in an .npz file as "indices", "values" and "shape"'

_STEP = 1 << 18


class Vector:
    """A vector, which may be stored as a row or as a column."""

    def __init__(self, name: str, array: Any) -> None:
        if sum(size != 1 for size in array.shape) > 1 or not array.shape:
            raise InputError(f"{name}: expected a vector, found an array of shape {array.shape}")
        self._name, self._array, self.dtype = name, array, array.dtype
        self._axis = next((at for at, size in enumerate(array.shape) if size != 1), 0)
        self.shape = (array.shape[self._axis],)

    def __getitem__(self, part: slice) -> np.ndarray:
        key = tuple(part if at == self._axis else 0 for at in range(len(self._array.shape)))
        with reading_as(self._name, "an array"):
            return np.asarray(self._array[key])


def open_listed(
    name: str,
    indices: Any,
    values: Any,
    shape: Sequence[int] | None,
    read: ReadOptions,
    warn: Callable[[str], None],
    *,
    base: int = 0,
    by_mode: bool | None = None,
) -> ArraySource:
    """Open a list of each mode's indices, or a matrix with a row for each mode or each entry.

    `base` and `by_mode` are what the kind of input says, unless `read` or the sizes say otherwise.
    """
    values = Vector(name, values)
    shape = shape if shape is not None else read.shape
    locate: Locate
    if isinstance(indices, list):
        vectors = [Vector(name, each) for each in indices]
        if any(each.shape != values.shape for each in vectors):
            raise InputError(f"{name} needs one index in each mode for each of its values")
        order, locate = len(vectors), lambda part: [each[part] for each in vectors]
    else:
        order, locate = _locator(name, indices, values.shape[0], shape, by_mode, warn)
    if shape is not None and len(shape) != order:
        raise InputError(f"{name} has indices for {order} modes, but {len(shape)} sizes")
    bases = np.array(each_of(base if read.index_base is None else read.index_base))
    if len(bases) not in (1, order):
        raise InputError(f"{name} has {order} modes, but `index_base` gives {len(bases)}")
    bases = np.broadcast_to(bases, order)
    if values.shape[0]:
        lowest, highest = _extremes(name, locate, values.shape[0])
        if read.index_base is None:
            _check_base(name, base, lowest, highest, shape, warn)
        shape = shape if shape is not None else np.maximum(highest + 1 - bases, 1).tolist()
    if shape is None:
        raise InputError(f"{name} has no entries and no shape")

    def from_zero(part: slice) -> list[np.ndarray]:
        return [
            each.astype(np.int64) - first for each, first in zip(locate(part), bases, strict=True)
        ]

    return ArraySource(name, tuple(shape), from_zero, values, takes_base=True)


def lists_entries(array: Any, least_ratio: int = 50) -> bool:
    """Whether a matrix is long and narrow, and starts with two vectors of what may be indices."""
    if len(array.shape) != 2 or array.dtype.kind not in "iuf":
        return False
    short, long = sorted(array.shape)
    if not 2 <= short <= 8 or long < least_ratio * short:
        return False
    part = slice(None, None, max(long // 1000, 1))
    first = np.asarray(array[part, :2] if array.shape[0] == long else array[:2, part].T)
    is_whole = (first >= 0).all() and (first == np.rint(first)).all()
    return bool(is_whole and (first.max(axis=0) > 1).all() and (first > 0).mean() > 0.5)


def sizes_in(name: str, shape: Any) -> tuple[int, ...]:
    """A shape, which MATLAB keeps as a row of floats."""
    sizes = np.ravel(shape)
    if sizes.dtype.kind not in "iuf" or not np.isfinite(sizes).all() or (sizes % 1).any():
        raise InputError(f"{name}: a shape is a list of whole numbers, not {sizes.tolist()[:8]}")
    return tuple(map(int, sizes))


def _locator(
    name: str,
    matrix: Any,
    count: int,
    shape: Sequence[int] | None,
    by_mode: bool | None,
    warn: Callable[[str], None],
) -> tuple[int, Locate]:
    if len(matrix.shape) != 2 or count not in matrix.shape:
        raise InputError(
            f"{name} has {count:,} values, so its indices need {count:,} rows or columns; "
            f"their shape is {tuple(matrix.shape)}"
        )
    if matrix.shape != (count, count):
        by_mode = matrix.shape[1] == count
    elif by_mode is None:
        square = np.asarray(matrix[:, :])
        fits = [True, True]
        if shape is not None and len(shape) == count:
            fits = [bool((each < shape).all()) for each in (square.T, square)]
        by_mode = fits[0] or not fits[1]
        if all(fits) and (square != square.T).any():
            warn(
                f"{name} has as many entries as modes; each row of its indices is taken for a mode"
            )

    def locate(part: slice) -> list[np.ndarray]:
        with reading_as(name, "an array"):
            return list(np.asarray(matrix[:, part]) if by_mode else np.asarray(matrix[part, :]).T)

    return matrix.shape[0 if by_mode else 1], locate


def _extremes(name: str, locate: Locate, count: int) -> tuple[np.ndarray, np.ndarray]:
    ends = []
    for start in range(0, count, _STEP):
        columns = locate(slice(start, min(start + _STEP, count)))
        for column in columns:
            kind = column.dtype.kind
            if kind not in "iu" and (kind != "f" or not (np.rint(column) == column).all()):
                raise InputError(f"{name} has indices that are not whole numbers")
        ends += [[float(each.min()) for each in columns], [float(each.max()) for each in columns]]
    bounded = np.clip(ends, -(2.0**62), 2.0**62).astype(np.int64)
    return bounded.min(axis=0), bounded.max(axis=0)


def _check_base(
    name: str,
    base: int,
    lowest: np.ndarray,
    highest: np.ndarray,
    shape: Sequence[int] | None,
    warn: Callable[[str], None],
) -> None:
    if base == 1 and lowest.min() == 0:
        raise InputError(f"{name} has an index 0; if its indices count from 0, give `index_base=0`")
    if base == 0 and lowest.min() > 0:
        way_out = "if its indices count from 1, give `index_base=1`"
        if shape is None:
            warn(f"{name} has no index 0, but is read as counting from 0; {way_out}")
        elif (highest == shape).any() and (highest <= shape).all():
            raise InputError(f"{name} has an index as large as its mode; {way_out}")
