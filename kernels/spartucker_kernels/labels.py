"""Number the distinct strings of a column, with a hash table that lasts from batch to batch.

Arrow's own table starts anew in each call, and merging its results costs as much again.
String i is text[ends[i]:ends[i + 1]].
"""

from typing import Any

from numba import uint64

from spartucker_kernels.bits import leading_zeros, load_word
from spartucker_kernels.compiler import (
    Bytes,
    BytesOut,
    IndicesOut,
    Integers,
    IntegersOut,
    Words,
    WordsOut,
    helper,
    kernel,
)

_MIX = 0x9E3779B97F4A7C15
_LONG = 1 << 63


@helper
def _word(text: Any, start: Any, stop: Any) -> Any:
    """Up to eight bytes of text[start:stop]."""
    if stop - start >= 8:
        return load_word(text, uint64(start))
    if start + 8 <= len(text):
        return load_word(text, uint64(start)) & (uint64(1) << uint64(8 * (stop - start))) - uint64(
            1
        )
    word = uint64(0)
    for at in range(start, stop):
        word |= uint64(text[at]) << uint64(8 * (at - start))
    return word


@helper
def _is_same(text: Any, start: Any, stop: Any, known: Any, first: Any, last: Any) -> bool:
    if stop - start != last - first:
        return False
    for at in range(0, stop - start, 8):
        if _word(text, start + at, stop) != _word(known, first + at, last):
            return False
    return True


@kernel
def fingerprint(text: Bytes, ends: Integers, prints: WordsOut) -> None:
    """A word for each string: the string itself if it is under eight bytes, and else a hash."""
    for row in range(len(prints)):
        start, stop = ends[row], ends[row + 1]
        if stop - start < 8:
            prints[row] = _word(text, start, stop) | uint64(stop - start) << uint64(56)
            continue
        mixed = uint64(stop - start)
        for at in range(start, stop, 8):
            mixed = (mixed ^ _word(text, at, stop)) * uint64(_MIX)
            mixed ^= mixed >> uint64(29)
        prints[row] = mixed | uint64(_LONG)


@kernel
def number_strings(
    text: Bytes,
    ends: Integers,
    prints: Words,
    slots: WordsOut,
    known: BytesOut,
    known_ends: IntegersOut,
    count: int,
    numbers: IndicesOut,
) -> tuple[int, int]:
    """Give each string its place among the `count` known ones, to which new ones are added.

    A slot is two words, a fingerprint and a number plus one. There are more slots, a power of two,
    than `known_ends` has places. Stops when that or `known` is full, and returns the strings done
    and the new count.
    """
    mask = uint64(len(slots) // 2 - 1)
    shift = leading_zeros(mask)
    for row in range(len(prints)):
        mark, start, stop = prints[row], ends[row], ends[row + 1]
        slot = (mark ^ mark >> uint64(32)) * uint64(_MIX) >> shift
        while True:
            at = uint64(2) * slot
            found = slots[at + uint64(1)]
            if found == 0:
                first = known_ends[count]
                if count + 1 == len(known_ends) or first + stop - start > len(known):
                    return row, count
                for offset in range(stop - start):
                    known[first + offset] = text[start + offset]
                numbers[row] = count
                count += 1
                known_ends[count] = first + stop - start
                slots[at], slots[at + uint64(1)] = mark, uint64(count)
                break
            if slots[at] == mark and (
                mark < uint64(_LONG)
                or _is_same(
                    text, start, stop, known, known_ends[found - uint64(1)], known_ends[found]
                )
            ):
                numbers[row] = found - uint64(1)
                break
            slot = slot + uint64(1) & mask
    return len(prints), count
