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
    first. `hashes` has room for one row's, and `out` is empty or gets every score.
    """
    for entry in range(len(coords)):
        total, mark = _u(0), 0
        for column in range(len(hashes)):
            word = (_u(coords[entry, column]) + (_u(column + 1) << _u(32))) * _u(0x9E3779B97F4A7C15)
            hashes[column] = (word ^ (word >> _u(31))) * _u(0xBF58476D1CE4E5B9)
            total += hashes[column]
        for pair in range(len(pairs)):
            inner = hashes[pairs[pair, 0]]
            score = (total - inner - hashes[pairs[pair, 1]]) >> _u(32) << _u(32) | inner >> _u(32)
            mark |= np.int64(score <= limits[pair]) << pair
            if len(out):
                out[entry * len(pairs) + pair] = score
        marks[entry] = mark
