"""`gather` and `scatter` for one value an entry, on rows of four bytes a number.

Both are bound by the bytes of the rows that they meet, so this halves their time. What is read is
float32, summed in float64. What is added to is in fixed point, where the order of additions does
not matter.
"""

from typing import Any

import numpy as np

from spartucker_kernels.bits import float_from_bits
from spartucker_kernels.compiler import (
    FixedMatrixOut,
    Indices,
    Matrix,
    MatrixOut,
    Shorts,
    SingleMatrix,
    helper,
    kernel,
)
from spartucker_kernels.lanes import add_rounded, load, multiply_add, prefetch, store, zeros

# A scale is a power of two. Only its upper bits are given, which keeps the scales in the cache.
SCALE_SHIFT = 48
_AHEAD = np.uint64(24)


@helper
def _gather_strip(
    zero: Any, column: int, starts: Any, rows: Any, values: Any, matrix: Any, vectors: Any
) -> None:
    last = np.uint64(len(rows) - 1)
    for fibre in range(len(starts) - 1):
        strip = zero
        for entry in range(np.uint64(starts[fibre]), np.uint64(starts[fibre + 1])):
            prefetch(matrix, rows[min(entry + _AHEAD, last)], column, zero)
            strip = multiply_add(values[entry, 0], load(matrix, rows[entry], column, zero), strip)
        store(vectors, fibre, column, strip)


@kernel
def gather(
    starts: Indices, rows: Indices, values: Matrix, matrix: SingleMatrix, vectors: MatrixOut
) -> None:
    """Set each fibre's vector to Σ_e values[e] · matrix[rows[e]]."""
    for column in range(0, matrix.shape[1], 32):
        left = matrix.shape[1] - column
        if left >= 32:
            _gather_strip(zeros(32), column, starts, rows, values, matrix, vectors)
        elif left == 24:
            _gather_strip(zeros(24), column, starts, rows, values, matrix, vectors)
        elif left == 16:
            _gather_strip(zeros(16), column, starts, rows, values, matrix, vectors)
        else:
            _gather_strip(zeros(8), column, starts, rows, values, matrix, vectors)


@helper
def _scatter_strip(zero: Any, column: int, starts: Any, rows: Any, given: Any, matrix: Any) -> None:
    (values, scales, vectors), last = given, np.uint64(len(rows) - 1)
    for fibre in range(len(starts) - 1):
        strip = load(vectors, fibre, column, zero)
        for entry in range(np.uint64(starts[fibre]), np.uint64(starts[fibre + 1])):
            prefetch(matrix, rows[min(entry + _AHEAD, last)], column, zero)
            row = np.uint64(rows[entry])
            scale = float_from_bits(np.uint64(scales[row]) << np.uint64(SCALE_SHIFT))
            add_rounded(matrix, row, column, np.float32(values[entry, 0] * scale), strip)


@kernel
def scatter(
    starts: Indices,
    rows: Indices,
    values: Matrix,
    scales: Shorts,
    vectors: Matrix,
    matrix: FixedMatrixOut,
) -> None:
    """Add values[e] · scales[rows[e]] · (its fibre's vector), rounded, to matrix[rows[e]]."""
    given = (values, scales, vectors)
    for column in range(0, matrix.shape[1], 32):
        left = matrix.shape[1] - column
        if left >= 32:
            _scatter_strip(zeros(32), column, starts, rows, given, matrix)
        elif left == 24:
            _scatter_strip(zeros(24), column, starts, rows, given, matrix)
        elif left == 16:
            _scatter_strip(zeros(16), column, starts, rows, given, matrix)
        else:
            _scatter_strip(zeros(8), column, starts, rows, given, matrix)
