"""Single passes over a tensor's values."""

import numpy as np

from spartucker_kernels.compiler import (
    Coords,
    Indices,
    Matrix,
    MatrixOut,
    Vector,
    VectorOut,
    Words,
    kernel,
)

# The bits of a float64 above these, but for the sign, tell four bins in each power of two.
BIN_SHIFT = 50
TALLIES = 8


@kernel
def narrowest_bytes(values: Vector) -> int:
    """1 or 2 if unsigned integers of that size hold the values, else 4 if float32 does, else 8."""
    size = 1
    for start in range(0, len(values), 1024):
        beyond_byte = beyond_short = beyond_single = False
        for at in range(np.uint64(start), np.uint64(min(start + 1024, len(values)))):
            value = values[at]
            unlike_count = (np.floor(value) != value) | (value <= 0)
            beyond_byte |= unlike_count | (value > 255)
            beyond_short |= unlike_count | (value > 65535)
            beyond_single |= np.float64(np.float32(value)) != value
        if beyond_single:
            return 8
        size = max(size, 4 if beyond_short else 2 if beyond_byte else 1)
    return size


@kernel
def add_moments(values: Vector, moments: MatrixOut) -> None:
    """Add to three rows the count of nonzeros, the sum and the sum of squares, spread over columns.

    Separate columns let the loop vectorise, and keep rounding errors from piling up. Taking four
    rows at once saves loads and stores of the totals.
    """
    spread = moments.shape[1]
    whole = len(values) - len(values) % (4 * spread)
    for start in range(0, whole, 4 * spread):
        for column in range(spread):
            count = total = squares = 0.0
            for row in range(4):
                value = values[np.uint64(start + row * spread + column)]
                count += 1.0 if value != 0 else 0.0
                total += value
                squares += value * value
            moments[0, column] += count
            moments[1, column] += total
            moments[2, column] += squares
    for start in range(whole, len(values), spread):
        for column in range(min(spread, len(values) - start)):
            value = values[np.uint64(start + column)]
            moments[0, column] += 1.0 if value != 0 else 0.0
            moments[1, column] += value
            moments[2, column] += value * value


@kernel
def count_magnitudes(bits: Words, tallies: VectorOut) -> None:
    """Count float64 values, given as their bits, in TALLIES for each bin of their magnitude.

    A bin's tallies take turns, since most values may be equal and would wait for one counter.
    """
    for at in range(np.uint64(len(bits))):
        found = (bits[at] << np.uint64(1)) >> np.uint64(BIN_SHIFT + 1)
        tallies[found * np.uint64(TALLIES) + at % np.uint64(TALLIES)] += 1


@kernel
def add_by_index(indices: Coords, column: int, values: Vector, total: VectorOut) -> None:
    """Add each value to the total at the index in one column of its row."""
    for at in range(len(values)):
        total[indices[at, np.uint64(column)]] += values[at]


@kernel
def add_squares(rows: Indices, values: Matrix, total: VectorOut) -> None:
    """Add the squares of each entry's values to the total of its row."""
    for part in range(values.shape[1]):
        for entry in range(len(rows)):
            total[rows[entry]] += values[entry, part] * values[entry, part]


@kernel
def sum_squares(starts: Indices, values: Matrix, squares: VectorOut) -> None:
    """The sum of squares of each fibre."""
    for fibre in range(len(squares)):
        total = 0.0
        for part in range(values.shape[1]):
            for entry in range(np.uint64(starts[fibre]), np.uint64(starts[fibre + 1])):
                total += values[entry, part] * values[entry, part]
        squares[fibre] = total
