"""Products of a matrix with entries that are grouped into fibres.

Fibre f has the entries `starts[f]:starts[f + 1]`. Entry e has a row of W values, and meets one row
of a tall matrix. Each fibre has W vectors, the rows `f·W + w` of `vectors`. The three kernels are
the three derivatives of one sum:

    Σ_f Σ_e Σ_w  values[e, w] · ⟨matrix[rows[e]], vectors[f·W + w]⟩

With `lookup`, the roles swap: entry e has `values[rows[e]]` and meets `matrix[e]`. That is one
level of a tree whose nodes look up rows of a factor.

`matrix` and `vectors` have a multiple of LANES columns. No index is checked.
"""

from typing import Any

import numpy as np

from spartucker_kernels.compiler import Indices, Matrix, MatrixOut, helper, kernel
from spartucker_kernels.lanes import (
    LANES,
    load,
    multiply,
    multiply_add,
    prefetch,
    store,
    total,
    zeros,
)

# Entries between asking for a row and using it: enough to cover a miss in the last cache.
_AHEAD = 16

# A fibre with several vectors goes in stretches whose rows stay in the first cache.
_STRETCH = 64


@helper
def _prefetch_row(table: Any, rows: Any, entry: Any) -> None:
    coming = min(entry + np.uint64(_AHEAD), np.uint64(len(rows) - 1))
    prefetch(table, rows[coming], 0, zeros(16))
    if table.shape[1] > 10:
        prefetch(table, rows[coming], 16, zeros(LANES))


@helper
def _gather_strip(
    zero: Any, column: int, starts: Any, rows: Any, values: Any, lookup: bool, matrix: Any, out: Any
) -> None:
    width = values.shape[1]
    last = np.uint64(len(rows) - 1)
    for fibre in range(len(starts) - 1):
        first, stop = np.uint64(starts[fibre]), np.uint64(starts[fibre + 1])
        if width == 1 and not lookup:
            strip = zero
            for entry in range(first, stop):
                prefetch(matrix, rows[min(entry + np.uint64(_AHEAD), last)], column, zero)
                row = load(matrix, rows[entry], column, zero)
                strip = multiply_add(values[entry, 0], row, strip)
            store(out, fibre, column, strip)
            continue
        if lookup:
            for entry in range(first, stop):
                _prefetch_row(values, rows, entry)
        start = first
        while True:
            end = min(start + np.uint64(_STRETCH), stop)
            for part in range(width):
                strip = zero if start == first else load(out, fibre * width + part, column, zero)
                for entry in range(start, end):
                    index = np.uint64(rows[entry])
                    row = load(matrix, entry if lookup else index, column, zero)
                    strip = multiply_add(values[index if lookup else entry, part], row, strip)
                store(out, fibre * width + part, column, strip)
            if end == stop:
                break
            start = end


@kernel
def gather(
    starts: Indices, rows: Indices, values: Matrix, lookup: bool, matrix: Matrix, vectors: MatrixOut
) -> None:
    """Set each fibre's vectors to Σ_e values[e]ᵀ · matrix[rows[e]]."""
    for column in range(0, matrix.shape[1], 32):
        left = matrix.shape[1] - column
        if left >= 32:
            _gather_strip(zeros(32), column, starts, rows, values, lookup, matrix, vectors)
        elif left == 24:
            _gather_strip(zeros(24), column, starts, rows, values, lookup, matrix, vectors)
        elif left == 16:
            _gather_strip(zeros(16), column, starts, rows, values, lookup, matrix, vectors)
        else:
            _gather_strip(zeros(8), column, starts, rows, values, lookup, matrix, vectors)


@helper
def _scatter_strip(
    zero: Any, column: int, starts: Any, rows: Any, values: Any, lookup: bool, given: Any, out: Any
) -> None:
    width = values.shape[1]
    last = np.uint64(len(rows) - 1)
    for fibre in range(len(starts) - 1):
        first, stop = np.uint64(starts[fibre]), np.uint64(starts[fibre + 1])
        if width == 1 and not lookup:
            strip = load(given, fibre, column, zero)
            for entry in range(first, stop):
                prefetch(out, rows[min(entry + np.uint64(_AHEAD), last)], column, zero)
                index = np.uint64(rows[entry])
                row = load(out, index, column, zero)
                store(out, index, column, multiply_add(values[entry, 0], strip, row))
            continue
        for entry in range(first, stop):
            index = np.uint64(rows[entry])
            if lookup:
                _prefetch_row(values, rows, entry)
            row = zero if lookup else load(out, index, column, zero)
            for part in range(width):
                strip = load(given, fibre * width + part, column, zero)
                row = multiply_add(values[index if lookup else entry, part], strip, row)
            store(out, entry if lookup else index, column, row)


@kernel
def scatter(
    starts: Indices, rows: Indices, values: Matrix, lookup: bool, vectors: Matrix, matrix: MatrixOut
) -> None:
    """Add values[e] · (its fibre's vectors) to matrix[rows[e]]; with `lookup`, set matrix[e]."""
    for column in range(0, matrix.shape[1], 32):
        left = matrix.shape[1] - column
        if left >= 32:
            _scatter_strip(zeros(32), column, starts, rows, values, lookup, vectors, matrix)
        elif left == 24:
            _scatter_strip(zeros(24), column, starts, rows, values, lookup, vectors, matrix)
        elif left == 16:
            _scatter_strip(zeros(16), column, starts, rows, values, lookup, vectors, matrix)
        else:
            _scatter_strip(zeros(8), column, starts, rows, values, lookup, vectors, matrix)


@helper
def _pair_strip(
    zero: Any, column: int, starts: Any, rows: Any, values: Any, lookup: bool, given: Any, tall: Any
) -> None:
    width = np.uint64(values.shape[1])
    for fibre in range(len(starts) - 1):
        first = np.uint64(fibre) * width
        for entry in range(np.uint64(starts[fibre]), np.uint64(starts[fibre + 1])):
            index = np.uint64(rows[entry])
            if lookup:
                _prefetch_row(values, rows, entry)
            else:
                _prefetch_row(tall, rows, entry)
            row = load(tall, entry if lookup else index, column, zero)
            for part in range(width):
                strip = multiply(row, load(given, first + part, column, zero))
                values[index if lookup else entry, part] += total(strip)


@kernel
def pair(
    starts: Indices, rows: Indices, values: MatrixOut, lookup: bool, vectors: Matrix, matrix: Matrix
) -> None:
    """Add to values[e] the inner products of matrix[rows[e]] with its fibre's vectors."""
    for column in range(0, matrix.shape[1], 32):
        left = matrix.shape[1] - column
        if left >= 32:
            _pair_strip(zeros(32), column, starts, rows, values, lookup, vectors, matrix)
        elif left == 24:
            _pair_strip(zeros(24), column, starts, rows, values, lookup, vectors, matrix)
        elif left == 16:
            _pair_strip(zeros(16), column, starts, rows, values, lookup, vectors, matrix)
        else:
            _pair_strip(zeros(8), column, starts, rows, values, lookup, vectors, matrix)
