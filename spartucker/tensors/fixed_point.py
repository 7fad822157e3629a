"""Totals in 32-bit fixed point, which come out the same in any order of additions.

By Cauchy and Schwarz, row i of X · V is at most ‖row i of X‖ · ‖column c of V‖ in column c. Each
number is counted in units of 2⁻³⁰ of that bound, so a light slice is as precise as a heavy one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from spartucker.runtime.arena import aligned_zeros
from spartucker.runtime.executor import Executor
from spartucker_kernels.coarse import SCALE_SHIFT

_UNITS = 2.0**30  # which leaves a bit to spare for the roundings
_LEAST_BOUND = 2.0**-500  # The bound of an empty slice must have an inverse too.


class FixedTotal(NamedTuple):
    """Integers, and the units that 1 has in each of their rows and columns."""

    matrix: np.ndarray
    row_scales: np.ndarray
    column_scales: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the matrix."""
        return self.matrix.shape


def fixed_sum(
    executor: Executor,
    task: Callable[..., None],
    work: Sequence[Any],
    row_norms: np.ndarray,
    column_norms: np.ndarray,
    *shared: Any,
) -> np.ndarray:
    """Like `executor.sum`, for a task that scatters vectors, given bounds on the norms."""
    rows, columns = _power_above(row_norms), _power_above(column_norms) / _UNITS
    shape = (len(rows), len(columns))
    scales = ((1 / rows).view(np.uint64) >> SCALE_SHIFT).astype(np.uint16)
    counts = executor.sum(_add, work, shape, task, scales, 1 / columns, *shared, dtype=np.int32)
    total = np.multiply(counts, columns, out=aligned_zeros(shape))
    total *= rows[:, None]
    return total


def _add(
    item: Any, total: np.ndarray, task: Any, rows: np.ndarray, columns: np.ndarray, *shared: Any
) -> None:
    task(item, FixedTotal(total, rows, columns), *shared)


def _power_above(norms: np.ndarray) -> np.ndarray:
    """A norm of counts may be a power of two, where the last bit of a sum must not decide."""
    return np.ldexp(1.0, np.frexp(np.maximum(norms * 1.0001, _LEAST_BOUND))[1])
