"""The checked entry points to the building blocks."""

import math
import sys
from numbers import Real
from typing import Any

import numpy as np

from spartucker.errors import InputError, OptionError, ToleranceError
from spartucker.linalg.adaptive import adaptive_randomized_basis
from spartucker.linalg.operator import MatrixOperator
from spartucker.linalg.orthonormal import range_basis
from spartucker.linalg.ranges import randomized_basis
from spartucker.linalg.scaling import moments, scale_for
from spartucker.linalg.selection import ETA, interpolate, pivoted_rows
from spartucker.options.settings import whole


def randomized_svd(
    matrix: Any, rank: int, *, oversample: int = 5, power_iters: int = 1, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s and Vᵀ of a NumPy or SciPy matrix, for `rank` values or its numerical rank if less.

    >>> _, values, _ = randomized_svd(np.diag([3.0, 2.0, 1.0]), 2)
    >>> values.round(6).tolist()
    [3.0, 2.0]
    """
    scaled, norm, scale = _checked(matrix)
    left = randomized_basis(
        MatrixOperator(scaled, norm),
        whole("rank", rank, 1),
        whole("oversample", oversample, 0),
        whole("power_iters", power_iters, 0),
        whole("seed", seed, 0),
    ).vectors[:, :rank]
    rotation, values, right = np.linalg.svd((scaled.T @ left).T, full_matrices=False)
    signs = np.where(np.diag(rotation) < 0, -1, 1)
    return left @ (rotation * signs), values / scale, signs[:, None] * right


def adaptive_range_finder(
    matrix: Any,
    tol: float,
    *,
    block_size: int = 16,
    oversample: int = 5,
    power_iters: int = 1,
    max_rank: int | None = None,
    seed: int = 0,
) -> np.ndarray:
    """An orthonormal Q with few columns and ‖A − Q Qᵀ A‖ ≤ tol ‖A‖, in the Frobenius norm.

    Below a tolerance of about 3e-6 the error is estimated from Gaussian probes.

    >>> adaptive_range_finder(np.diag([1.0, 0.5, 1e-6]), 1e-3).shape
    (3, 2)
    """
    if not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise OptionError(f"tol is a relative error, above 0 and below 1; got {tol!r}")
    scaled, norm, _ = _checked(matrix)
    allowance = (tol * norm) ** 2
    basis, squared_error = adaptive_randomized_basis(
        MatrixOperator(scaled, norm),
        allowance,
        min(scaled.shape) if max_rank is None else whole("max_rank", max_rank, 1),
        block_size=whole("block_size", block_size, 1),
        oversample=whole("oversample", oversample, 0),
        power_iters=whole("power_iters", power_iters, 0),
        seed=whole("seed", seed, 0),
    )
    if squared_error > allowance:
        raise ToleranceError(
            f"tolerance {tol:g} is not met: rank {len(basis.values)} leaves an error of "
            f"{math.sqrt(squared_error) / norm:.3g}; raise tol or max_rank"
        )
    return basis.vectors


def strong_rrqr(matrix: Any, *, eta: float = ETA) -> tuple[np.ndarray, np.ndarray]:
    """Select rows of a tall matrix A by a strong rank-revealing QR of its transpose.

    Returns as many ascending `rows` as A has numerical rank, and a `factor` with no entry larger
    than `eta` for which A = factor @ A[rows].

    >>> rows, factor = strong_rrqr(np.array([[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]]))
    >>> rows.tolist(), factor[1].round(6).tolist()
    ([0, 2], [0.5, 0.5])
    """
    if not (isinstance(eta, Real) and float(eta) >= 1):
        raise OptionError(f"eta must be a number of at least 1, got {eta!r}")
    scaled, _, _ = _checked(matrix)
    if not isinstance(scaled, np.ndarray):
        raise InputError("strong_rrqr takes a dense matrix, such as a basis from randomized_svd")
    basis = range_basis(scaled.copy())
    if not basis.shape[1]:
        return np.zeros(0, np.int64), basis
    return interpolate(basis, pivoted_rows(basis), eta)


def _checked(matrix: Any) -> tuple[Any, float, float]:
    """The matrix in float64 times a safe scale, the norm of that, and the scale."""
    if hasattr(matrix, "to_scipy_sparse") and matrix.ndim == 2:
        matrix = matrix.to_scipy_sparse()
    is_sparse = "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix)
    matrix = matrix if is_sparse else np.asarray(matrix)
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"matrix must be a real 2-d array with entries, got {matrix.dtype} {matrix.shape}"
        )
    if is_sparse:
        matrix = matrix.astype(np.float64).tocsc()
        matrix.sum_duplicates()
    else:
        matrix = np.ascontiguousarray(matrix, np.float64)
    norm = moments(matrix.data if is_sparse else matrix).norm
    if not math.isfinite(norm):
        raise InputError("matrix must be finite: it holds NaN or infinity, or its norm overflows")
    scale = scale_for(norm)
    return matrix if scale == 1 else matrix * scale, norm * scale, scale
