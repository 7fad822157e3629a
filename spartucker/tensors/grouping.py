"""Sort entries that fit in a workspace into fibres, skipping what their order already gives."""

from collections.abc import Sequence

import numpy as np

from spartucker.runtime.arena import temporary
from spartucker.tensors.fibres import SparseFibres
from spartucker_kernels import grouping, sorting

_AS_THEY_COME = np.zeros(0, np.uint64)


def group(
    coords: np.ndarray, values: np.ndarray, layout: Sequence[int]
) -> tuple[SparseFibres, int]:
    """Fibres along the last column of `layout`, keyed by the others, and the count of repeats.

    The fibres are temporaries or share `values`. Repeated entries are still separate.
    """
    count, columns = len(coords), np.array(layout, np.int64)
    keys = temporary((count, len(layout) - 1), np.uint32)
    starts, rows = temporary(count + 1, np.uint32), temporary(count, np.uint32)
    tally = np.zeros(2, np.int64)
    if not grouping.group(coords, columns, _AS_THEY_COME, 0, keys, starts, rows, tally):
        positions, mask = sort_positions(coords, layout)
        grouping.group(coords, columns, positions, mask, keys, starts, rows, tally)
        values, given = temporary(values.shape), values
        grouping.take_values(given, positions, mask, values)
    return SparseFibres(keys, starts, rows, values).first(int(tally[0])), int(tally[1])


def tidied(fibres: SparseFibres, repeats: int) -> SparseFibres:
    """The fibres from `group` with repeats summed and zeros dropped. Only their values survive."""
    if not repeats and fibres.values.all():
        return fibres
    values = temporary(fibres.values.shape)
    values[...] = fibres.values
    fibres = fibres._replace(values=values)
    return fibres.first(grouping.tidy(*fibres, fibres.size))


def sort_positions(coords: np.ndarray, columns: Sequence[int]) -> tuple[np.ndarray, int]:
    """Words whose bits under a mask are the positions of the rows, sorted by all `columns`."""
    columns = list(columns)
    if sorting.is_ascending(coords, np.arange(coords.shape[1])):
        # A stable sort keeps the order of a tail of columns that ascends.
        last = coords.shape[1]
        while len(columns) > 1 and columns[-1] < last:
            last = columns.pop()
    lowest, highest = (bound.astype(np.int64) for bound in extremes(coords))
    position_bits = len(coords).bit_length()
    mask = (1 << position_bits) - 1
    words, spare = temporary(len(coords), np.uint64), temporary(len(coords), np.uint64)
    counts = temporary(1 << sorting.DIGIT_BITS, np.int64)
    fresh = True
    while columns:
        # As many of the least significant columns as fit in a word.
        packed, shifts, top = [], [], position_bits
        while columns and top + (bits := int((highest - lowest)[columns[-1]]).bit_length()) <= 64:
            packed.append(columns.pop())
            shifts.append(top % 64)
            top += bits
        sorting.pack(coords, np.array(packed), lowest[packed], np.array(shifts), mask, fresh, words)
        fresh = False
        shift = position_bits
        for left in range(-(-(top - shift) // sorting.DIGIT_BITS), 0, -1):
            bits = -(-(top - shift) // left)
            sorting.sort_digit(words, shift, bits, counts, spare)
            words, spare = spare, words
            shift += bits
    return words, mask


def extremes(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest of each column of some rows."""
    fold, order = 64, coords.shape[1]
    lowest = np.tile(coords[0], fold)
    highest = lowest.copy()
    whole = len(coords) // fold
    sorting.find_extremes(coords[: whole * fold].reshape(whole, fold * order), lowest, highest)
    sorting.find_extremes(coords[whole * fold :], lowest[:order], highest[:order])
    return lowest.reshape(fold, order).min(axis=0), highest.reshape(fold, order).max(axis=0)
