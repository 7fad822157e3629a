"""Variable-length integers, and the hash that samples entries for choosing an order of modes."""

import numpy as np

from spartucker_kernels.compiler import (
    Bytes,
    BytesOut,
    Coords,
    IndicesOut,
    Words,
    WordsOut,
    kernel,
)

_u = np.uint64


@kernel
def write_varints(numbers: Words, data: BytesOut) -> int:
    """Seven bits a byte, lowest first, with the top bit set where more follow. Return the bytes."""
    at = 0
    for each in range(len(numbers)):
        number = numbers[each]
        while number > _u(127):
            data[_u(at)] = number | _u(128)
            number >>= _u(7)
            at += 1
        data[_u(at)] = number
        at += 1
    return at


@kernel
def read_varints(data: Bytes, numbers: WordsOut) -> int:
    """Fill `numbers`. Return the bytes read, or −1 if they run out or a number is too long."""
    at = 0
    for each in range(len(numbers)):
        number, shift, byte = _u(0), 0, 128
        while byte > 127:
            if at == len(data) or shift > 63:
                return -1
            byte = data[_u(at)]
            number |= _u(byte & 127) << _u(shift)
            at, shift = at + 1, shift + 7
        numbers[each] = number
    return at


@kernel
def mark_samples(
    coords: Coords, pairs: Coords, limits: Words, hashes: WordsOut, marks: IndicesOut, out: WordsOut
) -> None:
    """Set bit p of an entry's mark if its score for pair p of columns is at most that limit.

    The score's upper half hashes the columns outside the pair, and its lower half the pair's
    first. `out` is empty or gets every score. The entries go in runs, for which the loops
    vectorise: `hashes` has room for a run's hashes of each column, and for their sums.
    """
    order = coords.shape[1]
    run = len(hashes) // (order + 1)
    for start in range(0, len(coords), run):
        own, totals = marks[start : start + run], hashes[order * run :]
        some = coords[start : start + run]
        for at in range(len(own)):
            own[at] = totals[at] = 0
        for column in range(order):
            hashed, salt = hashes[column * run :], _u(column + 1) << _u(32)
            for at in range(len(own)):
                word = (_u(some[at, column]) + salt) * _u(0x9E3779B97F4A7C15)
                hashed[at] = word = (word ^ (word >> _u(31))) * _u(0xBF58476D1CE4E5B9)
                totals[at] += word
        for pair in range(len(pairs)):
            inner, outer = hashes[pairs[pair, 0] * run :], hashes[pairs[pair, 1] * run :]
            limit = limits[pair]
            for at in range(len(own)):
                others = totals[at] - inner[at] - outer[at]
                score = others >> _u(32) << _u(32) | inner[at] >> _u(32)
                own[at] |= np.int64(score <= limit) << pair
                if len(out):
                    out[(start + at) * len(pairs) + pair] = score
