"""Tucker arithmetic in plain NumPy and SciPy, independent of spartucker, to check and race it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

Factors = Sequence[np.ndarray]
_BLOCK_NUMBERS = 250_000  # a block's largest intermediate stays in the cache


def multiply_out(core: np.ndarray, factors: Factors) -> np.ndarray:
    """Multiply every mode of `core` by its matrix."""
    for factor in factors:
        core = np.tensordot(core, factor, (0, 1))
    return core


def true_error(tensor: np.ndarray, result: Any) -> float:
    """Give the relative error of `core, factors` from the dense residual."""
    core, factors = result
    residual = multiply_out(core.todense() if hasattr(core, "todense") else core, factors)
    residual -= tensor
    return float(np.linalg.norm(residual.ravel()) / np.linalg.norm(tensor.ravel()))


def contract_rows(core: np.ndarray, factors: Factors, coords: np.ndarray) -> np.ndarray:
    """Contract the core's leading modes with the factor rows that each line of `coords` names."""
    result = np.empty((len(coords), *core.shape[len(factors) :]))
    step = max(64, _BLOCK_NUMBERS // core[0].size)
    for start in range(0, len(coords), step):
        block = coords[start : start + step]
        partial = factors[0][block[:, 0]] @ core.reshape(len(core), -1)
        for mode in range(1, len(factors)):
            rows = factors[mode][block[:, mode], np.newaxis]
            partial = rows @ partial.reshape(len(block), core.shape[mode], -1)
        result[start : start + step] = partial.reshape(len(block), *result.shape[1:])
    return result


def unfold(
    coords: np.ndarray, values: np.ndarray, shape: Sequence[int], mode: int
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Give the occupied columns of a mode's unfolding, and the other indices of each."""
    others = np.delete(shape, mode)
    linear = np.ravel_multi_index(tuple(np.delete(coords, mode, axis=1).T), others)
    fibres, columns = np.unique(linear, return_inverse=True)
    matrix = scipy.sparse.csr_array(
        (values, (coords[:, mode], columns)), (shape[mode], len(fibres))
    )
    return matrix, np.column_stack(np.unravel_index(fibres, others))


def sparse_error(
    coords: np.ndarray, values: np.ndarray, core: np.ndarray, factors: Factors
) -> float:
    """Give the relative error from ‖X − X̂‖² = ‖X‖² − 2⟨X, X̂⟩ + ‖X̂‖²."""
    shape = [len(factor) for factor in factors]
    lead = int(np.argmax(shape))
    matrix, fibres = unfold(coords, values, shape, lead)
    others = [factor for mode, factor in enumerate(factors) if mode != lead]
    coefficients = contract_rows(np.moveaxis(core, lead, -1).copy(), others, fibres)
    inner = np.vdot(matrix.T @ factors[lead], coefficients)
    model = np.vdot(core, multiply_out(core, [factor.T @ factor for factor in factors]))
    return float(np.sqrt(max(0, 1 + (model - 2 * inner) / (values @ values))))


def published_sp_sthosvd(
    coords: np.ndarray, values: np.ndarray, rank: int, seed: int = 0
) -> tuple[np.ndarray, Factors]:
    """Run the paper's SP-STHOSVD, largest mode first, with `rank` for its r + p."""
    random = np.random.default_rng(seed)
    shape = [int(size) for size in coords.max(axis=0) + 1]
    factors = {}
    for mode in np.argsort(np.negative(shape), kind="stable"):
        matrix, _ = unfold(coords, values, shape, mode)
        sketch = matrix @ random.standard_normal((matrix.shape[1], min(rank, *matrix.shape)))
        selected, factors[mode] = _strong_rrqr(np.linalg.qr(sketch)[0])
        places = np.full(shape[mode], -1)
        places[selected] = np.arange(len(selected))
        kept = places[coords[:, mode]] >= 0
        coords, values, shape[mode] = coords[kept], values[kept], len(selected)
        coords[:, mode] = places[coords[:, mode]]
    core = np.zeros(shape)
    core[tuple(coords.T)] = values
    return core, [factors[mode] for mode in sorted(factors)]


def _strong_rrqr(basis: np.ndarray, eta: float = 2.0) -> tuple[np.ndarray, np.ndarray]:
    selected = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    while True:
        factor = np.linalg.solve(basis[selected].T, basis.T).T
        row, column = np.unravel_index(np.abs(factor).argmax(), factor.shape)
        if abs(factor[row, column]) <= eta:
            return selected, factor
        selected[column] = row
