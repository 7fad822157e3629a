"""The factor of an uncompressed mode."""

import numpy as np

# Up to this size an identity matrix is cheap enough to be treated like any other factor.
SMALL_IDENTITY = 1024


def identity(size: int) -> np.ndarray:
    """A read-only identity matrix whose rows are windows on one vector, in O(size) memory."""
    line = np.zeros(2 * size - 1)
    line[size - 1] = 1.0
    return np.lib.stride_tricks.sliding_window_view(line, size)[::-1]
