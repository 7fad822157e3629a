"""The paper's two steps after a decomposition: orthonormal factors, and a smaller core."""

import math

import numpy as np

from spartucker.algorithms.decomposition import Decomposition, Error
from spartucker.algorithms.hooi import mode_product
from spartucker.algorithms.memory import Needs
from spartucker.algorithms.methods import run_method
from spartucker.algorithms.plan import make_plan
from spartucker.linalg.orthonormal import orthonormalize
from spartucker.linalg.scaling import moments, scale_for
from spartucker.options import MethodOptions
from spartucker.runtime.job import Job
from spartucker.tensors.dense import DenseTensor


def orthonormalized(form: Decomposition, job: Job) -> Decomposition:
    """The same tensor with orthonormal factors, and so with a dense core."""
    tall = [factor.nbytes for factor in form.factors if factor is not None]
    need = 24 * math.prod(form.core.shape) + sum(tall) + 2 * max(tall)
    job.reserve(need, "a dense core of this rank", "compress at a lower rank")
    core = form.core if isinstance(form.core, np.ndarray) else form.core.todense()
    form = Decomposition(np.asarray(core, np.float64), form.factors)
    for mode, factor in enumerate(form.factors):
        if factor is not None:
            basis = _spanning(factor)
            core = mode_product(form.core, basis.T @ factor, mode)
            form = form.with_factor(mode, basis)._replace(core=core)
    return form


def recompressed(
    form: Decomposition, options: MethodOptions, job: Job
) -> tuple[Decomposition, float]:
    """Compress the core of a form with orthonormal factors. Also return the norm that is lost."""
    norm = moments(form.core).norm
    tensor = DenseTensor(job, form.core, scale_for(norm))
    plan = make_plan(options, tensor.shape, False, job.warn)
    inner, error = run_method(Needs(plan, tensor, tensor.shape))
    factors = [
        outer if small is None else small if outer is None else outer @ small
        for outer, small in zip(form.factors, inner.factors, strict=True)
    ]
    return Decomposition(inner.core, factors), error.value * norm


def combined_error(before: Error, change: float, is_projection: bool) -> Error:
    """The error after a change of relative size `change` to the approximation.

    What a projection of the source leaves out is orthogonal to all that lies within it. For any
    other approximation, the triangle inequality is all there is.
    """
    if is_projection:
        return before._replace(value=math.hypot(before.value, change))
    return Error(before.value + change, before.is_bound or change > 1e-12)


def allowed_change(before: Error, tolerance: float, is_projection: bool) -> float:
    """The largest change after which `combined_error` is within the tolerance."""
    if is_projection:
        return math.sqrt(max(tolerance**2 - before.value**2, 0))
    return max(tolerance - before.value, 0)


def _spanning(factor: np.ndarray) -> np.ndarray:
    basis = orthonormalize(np.array(factor))
    return np.ascontiguousarray(basis) if basis.shape[1] else np.eye(len(factor), 1)
