"""A stable radix sort of index tuples, packed into words above their positions."""

from typing import Any

import numpy as np

from spartucker_kernels.compiler import (
    Coords,
    Indices,
    IndicesOut,
    IntegersOut,
    Words,
    WordsOut,
    helper,
    kernel,
)

DIGIT_BITS = 11


@kernel
def find_extremes(coords: Coords, lowest: IndicesOut, highest: IndicesOut) -> None:
    """The least and greatest of each column; fastest when the caller has made the rows long."""
    for row in range(len(coords)):
        for column in range(len(lowest)):
            lowest[column] = min(lowest[column], coords[row, column])
            highest[column] = max(highest[column], coords[row, column])


@helper
def _pack(count: int, coords: Any, parts: Any, mask: int, fresh: bool, words: Any) -> None:
    for at in range(len(words)):
        word = row = np.uint64(at) if fresh else words[at] & np.uint64(mask)
        for part in range(count):
            index = coords[row, parts[part, 0]] - parts[part, 1]
            word |= np.uint64(index) << np.uint64(parts[part, 2])
        words[at] = word


@kernel
def pack(coords: Coords, parts: Coords, position_mask: int, fresh: bool, words: WordsOut) -> None:
    """Put indices of each row above its position, which is in `words` already unless `fresh`.

    Each part is a column, what to subtract from it, and its place in the word.
    """
    if len(parts) == 3:  # Unrolled.
        _pack(3, coords, parts, position_mask, fresh, words)
    else:
        _pack(len(parts), coords, parts, position_mask, fresh, words)


@kernel
def sort_digit(words: Words, shift: int, bits: int, counts: IntegersOut, out: WordsOut) -> None:
    """Copy `words` to `out` in the order of one digit, and otherwise as they come."""
    mask = np.uint64((1 << bits) - 1)
    counts[:] = 0
    for at in range(len(words)):
        counts[(words[at] >> np.uint64(shift)) & mask] += 1
    start = 0
    for digit in range(1 << bits):
        start, counts[digit] = start + counts[digit], start
    for at in range(len(words)):
        word = words[at]
        slot = (word >> np.uint64(shift)) & mask
        out[np.uint64(counts[slot])] = word
        counts[slot] += 1


@kernel
def locate(keys: Coords, targets: Coords, after: Indices, places: IndicesOut) -> None:
    """Where each target goes among sorted keys: before its equals, or `after` them."""
    for target in range(len(targets)):
        low, high = 0, len(keys)
        while low < high:
            middle = (low + high) // 2
            beyond = after[target] != 0
            for column in range(targets.shape[1]):
                if keys[middle, column] != targets[target, column]:
                    beyond = keys[middle, column] < targets[target, column]
                    break
            low, high = (middle + 1, high) if beyond else (low, middle)
        places[target] = low
