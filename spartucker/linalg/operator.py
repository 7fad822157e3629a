"""All that the range finders ask of a matrix X, which may be far too wide to hold."""

from typing import Any, Protocol

import numpy as np

from spartucker.linalg.gaussian import gaussian_rows, salts, tags
from spartucker.linalg.padding import pad

_CHUNK = 1 << 16


class Operator(Protocol):
    """A matrix X. The caller owns the arrays that it gets."""

    @property
    def rows(self) -> int:
        """The number of rows."""

    @property
    def norm(self) -> float:
        """The Frobenius norm."""

    def sketch(self, seed: int, first: int, count: int) -> np.ndarray:
        """X Ω, for `count` columns of Ω from `first` on."""

    def gram_product(self, basis: np.ndarray) -> np.ndarray:
        """X Xᵀ Q."""

    def covariance(self, basis: np.ndarray | None) -> np.ndarray:
        """(Qᵀ X)(Qᵀ X)ᵀ, which is accurate for the weak directions of Q too. For None, X Xᵀ."""


class MatrixOperator:
    """A NumPy or SciPy matrix as an operator."""

    def __init__(self, matrix: Any, norm: float) -> None:
        self._matrix = matrix
        self.rows = matrix.shape[0]
        self.norm = norm

    def sketch(self, seed: int, first: int, count: int) -> np.ndarray:
        """X Ω, for `count` columns of Ω from `first` on."""
        skipped, columns = first % 2, self._matrix.shape[1]
        total = np.zeros((self.rows, count))
        for start in range(0, columns, _CHUNK):
            keys = np.arange(start, min(start + _CHUNK, columns), dtype=np.uint32)[:, None]
            block = gaussian_rows(tags(keys, salts(seed, 0, [1])), first, pad(count + skipped))
            total += self._matrix[:, start : start + _CHUNK] @ block[:, skipped : skipped + count]
        return total

    def gram_product(self, basis: np.ndarray) -> np.ndarray:
        """X Xᵀ Q."""
        return self._matrix @ (self._matrix.T @ basis)

    def covariance(self, basis: np.ndarray | None) -> np.ndarray:
        """(Qᵀ X)(Qᵀ X)ᵀ."""
        projected = self._matrix.T @ (np.eye(self.rows) if basis is None else basis)
        return projected.T @ projected
