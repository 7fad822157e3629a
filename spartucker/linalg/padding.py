"""The kernels' form of a matrix: each row fills whole cache lines."""

import numpy as np

from spartucker.runtime.arena import aligned_zeros
from spartucker_kernels.lanes import LANES


def pad(columns: int) -> int:
    """The number of columns that the kernels use for so many."""
    return columns + -columns % LANES


def padded(matrix: np.ndarray) -> np.ndarray:
    """A copy in the kernels' form, with zeros in the extra columns."""
    copy = aligned_zeros((len(matrix), pad(matrix.shape[1])))
    copy[:, : matrix.shape[1]] = matrix
    return copy
