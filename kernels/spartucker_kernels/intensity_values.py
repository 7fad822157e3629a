"""rANS coding of integer values under static tables, as in docs/format-intensity.md.

The logarithm of a magnitude is predicted from its cell's intensity, its index, and the values
before it. The prediction chooses the table.
"""

import math
from typing import Any

import numpy as np

from spartucker_kernels.bits import bit_length
from spartucker_kernels.compiler import (
    Bytes,
    BytesOut,
    Coords,
    Indices,
    IndicesOut,
    Integers,
    IntegersOut,
    Vector,
    VectorOut,
    helper,
    kernel,
)

PRECISION = 12
SYMBOLS = 256  # Symbol 0 is an escape, after which the true one follows in eight bits.
INTENSITIES = 40  # half octaves, from 2⁻¹⁶ expected entries in a cell
NEIGHBOURS = 3
PER_OCTAVE = 128  # the unit of a logarithm
CONTEXTS = 64
LOWEST_STATE = 1 << 31
_MOST_PREDICTED = CONTEXTS**2 - 1
# A context is the root of the prediction: counts need fine steps near 1, and wide ranges coarse.
ROOTS = np.array([math.isqrt(number) for number in range(CONTEXTS**2)], np.uint8)
_u = np.uint64


def _least(bucket: int) -> int:
    return bucket if bucket < 16 else (4 + bucket % 4) << (bucket // 4 - 2)


def _logarithm(magnitude: int) -> int:
    """Exact at powers of two, and linear between."""
    octave = magnitude.bit_length() - 1
    return PER_OCTAVE * (octave - 1) + (PER_OCTAVE * magnitude >> octave) if magnitude else 0


# Of each symbol: the least magnitude, its logarithm, and the count of bits that follow.
LEAST = np.array([_least(symbol >> 1) for symbol in range(SYMBOLS)])
LOGARITHMS = np.array([_logarithm(magnitude) for magnitude in LEAST.tolist()])
EXTRA_BITS = np.array([0 if symbol < 32 else min(symbol // 8 - 2, 28) for symbol in range(SYMBOLS)])


@helper
def _predict(weight: int, rate: int, bias: int, recent: Any, terms: Any) -> int:
    """`terms` has one for each intensity, and then a factor for each average of `recent`."""
    expected = max(np.int64(weight) * rate >> 14, 4)
    length = bit_length(expected)
    intensity = min(2 * length - 6 + (expected >> (length - 2) & 1), INTENSITIES - 1)
    last, near, far = recent
    mixed = terms[INTENSITIES] * last + terms[INTENSITIES + 1] * near + terms[INTENSITIES + 2] * far
    return terms[_u(intensity)] + bias + (mixed >> 12)


@helper
def _after(symbol: int, recent: Any) -> tuple[int, int, int]:
    """The last logarithm and two running means, in sixteenths of the unit."""
    last, (_, near, far) = 16 * LOGARITHMS[_u(symbol)], recent
    return last, near + ((last - near) >> 2), far + ((last - far) >> 5)


@kernel
def to_symbols(values: Vector, ten: float, symbols: BytesOut, extras: IndicesOut) -> bool:
    """Split each value × `ten` into a symbol and its lower bits. False if one does not fit."""
    for entry in range(len(values)):
        digits = np.rint(values[entry] * ten)
        if not (1 <= abs(digits) < 2.0**31 and digits / ten == values[entry]):
            return False
        magnitude = np.int64(abs(digits))
        shift = max(bit_length(magnitude) - 3, 0)
        bucket = magnitude if magnitude < 16 else 4 * shift + 4 + (magnitude >> shift)
        symbols[entry] = 2 * bucket + (digits < 0)
        extras[entry] = magnitude - LEAST[_u(2 * bucket)]
    return True


@kernel
def predict_values(
    starts: Indices,
    rates: Integers,
    leaves: Indices,
    weights: Indices,
    symbols: Bytes,
    biases: Integers,
    terms: Integers,
    predictions: IntegersOut,
) -> None:
    """The logarithm that is expected of each entry. A fibre's rate is 2³² × its length / mass."""
    recent = (0, 0, 0)
    for fibre in range(len(rates)):
        for entry in range(_u(starts[fibre]), _u(starts[fibre + 1])):
            bias = biases[leaves[entry]]
            predictions[entry] = _predict(weights[entry], rates[fibre], bias, recent, terms)
            recent = _after(symbols[entry], recent)


@helper
def _put(state: int, first: int, slots: int, bits: int, words: Any, at: int) -> tuple[int, int]:
    is_full = np.int64(state >> (63 - bits) >= slots)
    words[_u(at - 1)] = state
    state >>= 32 * is_full
    quotient = np.int64(_u(state) // _u(slots))
    return (quotient << bits) + state - quotient * slots + first, at - is_full


@kernel
def encode_symbols(
    predictions: Integers, symbols: Bytes, extras: Indices, cdfs: Coords, words: IndicesOut
) -> int:
    """Fill `words` from its end, with the final state first. Return where they start."""
    state, at = LOWEST_STATE, len(words)
    for entry in range(len(symbols) - 1, -1, -1):
        symbol = np.int64(symbols[_u(entry)])
        cdf = cdfs[ROOTS[_u(min(max(predictions[_u(entry)], 0), _MOST_PREDICTED))]]
        if symbol >= 32:
            state, at = _put(state, np.int64(extras[entry]), 1, EXTRA_BITS[symbol], words, at)
        if cdf[_u(symbol)] == cdf[_u(symbol + 1)]:
            (state, at), symbol = _put(state, symbol, 1, 8, words, at), 0
        first = np.int64(cdf[_u(symbol)])
        state, at = _put(state, first, cdf[_u(symbol + 1)] - first, PRECISION, words, at)
    words[at - 2], words[at - 1] = state, state >> 32
    return at - 2


@helper
def _refilled(state: int, words: Any, at: int) -> tuple[int, int]:
    if state >= LOWEST_STATE:
        return state, at
    return state << 32 | np.int64(words[_u(min(at, len(words) - 1))]), at + 1


@kernel
def decode_symbols(
    words: Indices,
    starts: Indices,
    rates: Integers,
    leaves: Indices,
    weights: Indices,
    biases: Integers,
    terms: Integers,
    cdfs: Coords,
    slots: Bytes,
    values: VectorOut,
) -> bool:
    """Fill `values` with the integers. False unless the words, at least two, are their code."""
    state, at, recent = np.int64(words[1] & 0x7FFFFFFF) << 32 | np.int64(words[0]), 2, (0, 0, 0)
    for fibre in range(len(rates)):
        for entry in range(_u(starts[fibre]), _u(starts[fibre + 1])):
            likely = _predict(weights[entry], rates[fibre], biases[leaves[entry]], recent, terms)
            table = _u(ROOTS[_u(min(max(likely, 0), _MOST_PREDICTED))])
            slot = state & (1 << PRECISION) - 1
            symbol = np.int64(slots[(table << _u(PRECISION)) + _u(slot)])
            first, last = np.int64(cdfs[table, _u(symbol)]), np.int64(cdfs[table, _u(symbol + 1)])
            state, at = _refilled((last - first) * (state >> PRECISION) + slot - first, words, at)
            if symbol == 0:
                symbol, (state, at) = state & 255, _refilled(state >> 8, words, at)
            magnitude = LEAST[_u(symbol)]
            if symbol >= 32:
                magnitude += state & (1 << EXTRA_BITS[_u(symbol)]) - 1
                state, at = _refilled(state >> EXTRA_BITS[_u(symbol)], words, at)
            values[entry] = -magnitude if symbol & 1 else magnitude
            recent = _after(symbol, recent)
    return state == LOWEST_STATE and at == len(words)
