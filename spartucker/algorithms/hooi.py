"""Higher-order orthogonal iteration, without the I × r^(d−1) matrix Y whose SVD it calls for.

One pass gives Y Yᵀ A. The best factor in the span of that and A then comes from the SVD of a core
that is twice as long in one mode. So the error never rises.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from spartucker.algorithms.error import COARSE_ERROR, FLOOR
from spartucker.linalg.orthonormal import complement, triangular_factor
from spartucker.linalg.ritz import Basis, canonicalize, numerical_rank, rank_with_ties
from spartucker.linalg.scaling import moments
from spartucker.linalg.tall import by_rows, column_dots, flush_negligible, inner, product
from spartucker.tensors.contraction import Contraction
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.tensor import Tensor

# A sweep that lowers the error by less than this share of it is the last. This and the most sweeps
# are judgements.
_CONVERGED = 2e-5
_MOST_SWEEPS = 50

# A direction below this share of a step is rounding noise. A judgement: 450 precisions.
_NOISE = 1e-13


def hooi(
    data: Contraction,
    form: Decomposition,
    order: Sequence[int],
    sweeps: int | None,
    enough: float = math.inf,
    forced: Collection[int] = (),
    shortfall: float = 0.0,
) -> Decomposition:
    """Improve orthonormal factors until the error settles, in at most `sweeps` sweeps.

    Once they explain `enough`, only the modes that are `forced` still get their first step. The
    sweeps also end when all further ones, with gains that fall as the last two did, would add less
    than the share `shortfall` of what is explained or of what is not.
    """
    error, gain = _error(data, form), 0.0
    data.be_coarse(data.is_coarse or error > COARSE_ERROR)
    for _ in range(sweeps or _MOST_SWEEPS):
        if error < FLOOR:
            break
        for mode in order:
            if mode in forced or explained(data.tensor, form) < enough:
                form = _improve(data, form, mode)
        error, before, forced = _error(data, form), error, ()
        gain, earlier = before**2 - error**2, gain
        is_near = gain**2 < (earlier - gain) * shortfall * min(error**2, 1 - error**2)
        if is_near or before - error < _CONVERGED * error:
            break
        if data.is_coarse and error < COARSE_ERROR:
            form = _with_exact_core(data, form)
    return _with_exact_core(data, form)


def _with_exact_core(data: Contraction, form: Decomposition) -> Decomposition:
    """End the coarse passes, if there were any."""
    if not data.is_coarse:
        return form
    data.be_coarse(False)
    core, mode = data.contract(form.factors), data.tensor.layout[-1]
    # A lead factor of rounded steps is orthonormal only to the digits of float32.
    factor = form.factors[mode]
    assert factor is not None
    inverse = np.linalg.inv(np.linalg.cholesky(inner(factor, factor)))
    form = form.with_factor(mode, product(factor, inverse.T))
    return form._replace(core=mode_product(core, inverse, mode))


def explained(tensor: Tensor, form: Decomposition) -> float:
    """The share of a tensor's squared norm that a form with orthonormal factors has."""
    norm = tensor.moments.norm
    return (moments(form.core).norm / norm) ** 2 if norm else 1.0


def core_spectrum(core: np.ndarray, mode: int, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors and the scaled singular values of a core's unfolding."""
    fibres = np.moveaxis(core, mode, -1).reshape(-1, core.shape[mode])
    _, values, right = np.linalg.svd(triangular_factor(fibres if scale == 1 else fibres * scale))
    return right.T, values


def mode_product(core: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """The core times a matrix along one mode."""
    return np.ascontiguousarray(np.moveaxis(np.tensordot(matrix, core, (1, mode)), 0, mode))


def _improve(data: Contraction, form: Decomposition, mode: int) -> Decomposition:
    factor, tensor = form.factors[mode], data.tensor
    assert factor is not None
    if factor.shape[1] == len(factor):
        return form
    slices = np.moveaxis(form.core, mode, 0).reshape(factor.shape[1], -1) * tensor.scale
    step = data.correlate(form.core, form.factors, mode, np.linalg.norm(slices, axis=1))
    del slices
    step = complement(step, factor, _NOISE * math.sqrt(column_dots(step, step).sum()))
    if not step.shape[1]:
        return form
    if is_lead := mode == tensor.layout[-1]:
        data.expect_combination(factor)
        step = data.rounded(step)
    gained = data.contract(form.with_factor(mode, step).factors)
    core = np.concatenate([form.core, gained], mode)
    del gained

    axes, values = core_spectrum(core, mode, tensor.scale)
    values = values[: max(numerical_rank(values), 1)]
    rank = min(len(values), factor.shape[1])
    count = rank_with_ties(values, rank)
    old, new = np.split(axes[:, :count], [factor.shape[1]])
    vectors = by_rows(lambda more, rows: rows @ old + more @ new, step, factor, columns=count)
    del step
    basis = Basis(flush_negligible(vectors), values[:count])
    rotation = axes[:, :count] @ canonicalize(basis, rank)[:, :rank]
    form = form.with_factor(mode, basis.leading(rank).vectors if count > rank else vectors)
    if is_lead:
        data.combine(form.factors[mode], np.split(rotation, [factor.shape[1]]))
    return form._replace(core=mode_product(core, rotation.T, mode))


def _error(data: Contraction, form: Decomposition) -> float:
    return math.sqrt(max(1 - explained(data.tensor, form), 0))
