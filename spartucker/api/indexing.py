"""NumPy's indexing rules, turned into requests for blocks of cells or for single entries."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Request(NamedTuple):
    """Indices for each mode, and the shape of the answer.

    If `paired`, the index arrays broadcast against each other to that shape. Otherwise they are
    vectors, and the answer holds all their combinations.
    """

    indices: list[np.ndarray]
    shape: tuple[int, ...]
    paired: bool


def resolve(key: Any, shape: Sequence[int]) -> Request:
    """What `array[key]` asks of an array of this shape."""
    parts = [_part(each) for each in (key if isinstance(key, tuple) else (key,))]
    used = sum(_modes_taken(part) for part in parts)
    if used > len(shape):
        raise IndexError(f"too many indices: the tensor has {len(shape)} modes, not {used}")
    ellipses = sum(part is Ellipsis for part in parts)
    if ellipses > 1:
        raise IndexError("an index can only have a single ellipsis")

    indices: list[np.ndarray] = []
    axes: list[tuple[int | None, int]] = []  # of slices and new axes: the mode, and the length
    picked: list[int] = []  # the modes that a number or an array indexes
    places: list[int] = []  # where those stand in the key
    first_axis = 0
    for place, part in enumerate(parts if ellipses else [*parts, Ellipsis]):
        if part is None:
            axes.append((None, 1))
        elif part is Ellipsis or isinstance(part, slice):
            for each in [part] if part is not Ellipsis else [slice(None)] * (len(shape) - used):
                indices.append(np.arange(*each.indices(shape[len(indices)])))
                axes.append((len(indices) - 1, len(indices[-1])))
        else:
            first_axis = first_axis if places else len(axes)
            places.append(place)
            for array in _arrays(part, shape[len(indices) :]):
                picked.append(len(indices))
                indices.append(within(array, shape[len(indices)], len(indices)))

    lengths = [length for _, length in axes]
    try:
        common = np.broadcast_shapes(*(indices[mode].shape for mode in picked))
    except ValueError as error:
        raise IndexError(f"the index arrays do not broadcast together: {error}") from None
    if not common:
        return Request([np.atleast_1d(each) for each in indices], tuple(lengths), False)
    # The arrays' axes take the place of the arrays if those stand together, and else come first.
    at = first_axis if places[-1] - places[0] == len(places) - 1 else 0
    answer = (*lengths[:at], *common, *lengths[at:])
    for mode in picked:
        indices[mode] = indices[mode].reshape(indices[mode].shape + (1,) * (len(axes) - at))
    for axis, (mode_of_axis, _) in enumerate(axes):
        if mode_of_axis is not None:
            after = len(axes) - 1 - axis + (len(common) if axis < at else 0)
            indices[mode_of_axis] = indices[mode_of_axis].reshape(
                len(indices[mode_of_axis]), *[1] * after
            )
    return Request(indices, answer, True)


def within(indices: np.ndarray, size: int, mode: int) -> np.ndarray:
    """Indices checked against a mode's size, with negative ones counted from its end."""
    if not indices.size:
        return indices.astype(np.int64)
    low, high = int(indices.min()), int(indices.max())
    if low < -size or high >= size:
        wrong = low if low < -size else high
        raise IndexError(f"index {wrong} is out of bounds for mode {mode}, of size {size}")
    return indices if low >= 0 else indices.astype(np.int64) % size


def _part(part: Any) -> Any:
    if part is None or part is Ellipsis or isinstance(part, slice):
        return part
    array = np.asarray(part)
    if not array.size and not isinstance(part, np.ndarray):
        return array.astype(np.int64)
    if array.dtype.kind not in "iub" or (array.dtype.kind == "b" and not array.ndim):
        raise IndexError(
            f"an index is an integer, a slice, an ellipsis, None, or an array of integers or "
            f"booleans; got {part!r}"
        )
    return array


def _modes_taken(part: Any) -> int:
    if isinstance(part, np.ndarray):
        return part.ndim if part.dtype.kind == "b" else 1
    return isinstance(part, slice)


def _arrays(part: np.ndarray, sizes: Sequence[int]) -> Sequence[np.ndarray]:
    if part.dtype.kind != "b":
        return [part]
    if part.shape != tuple(sizes[: part.ndim]):
        raise IndexError(f"a mask of shape {part.shape} does not match {tuple(sizes[: part.ndim])}")
    return part.nonzero()
