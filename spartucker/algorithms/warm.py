"""Methods that start on a sample of a large tensor, and finish on the tensor.

What a model explains is linear in the tensor, which is the expectation of a sample of its entries.
Where the values are too even for such a sample, one of whole fibres still gives the first basis.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spartucker.algorithms.bases import of_rank
from spartucker.algorithms.error import COARSE_ERROR
from spartucker.algorithms.hooi import explained, hooi
from spartucker.algorithms.plan import Plan
from spartucker.algorithms.problem import Problem
from spartucker.algorithms.refit import refit
from spartucker.algorithms.sweeps import (
    FindBasis,
    Reduction,
    SweepResult,
    Truncation,
    sequential_sweep,
    subsampling,
)
from spartucker.linalg.ritz import Basis
from spartucker.linalg.tall import assign, row_dots, take
from spartucker.tensors.contraction import Contraction
from spartucker.tensors.decomposition import Decomposition, RelativeError
from spartucker.tensors.occupied import Kept, restored, without_empty_slices
from spartucker.tensors.sample import fibre_sample_of, heavy_part_of, sample_of
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tensor import Tensor, Unfolding

# The constants below are judgements.
_SAMPLE_SWEEPS = 2

# With a count of sweeps, they end once no more than this share of min(e², 1 − e²) is left to gain.
_SHORTFALL = 0.003

# A factor is improved on the tensor in any case if the sample leaves this share of its rows zero.
_MOST_ZERO_ROWS = 0.05

# Below this error, what is left to explain may lie in entries too small to be sampled.
_LEAST_ERROR = 0.1
# The same for slices that are selected on a sample, since no later sweep changes those.
_LEAST_SELECTED_ERROR = 0.3


def warm_hooi(problem: Problem, cold: Callable[[Problem], Decomposition]) -> Decomposition | None:
    """Run `cold` on a sample and go on with the tensor. None if a sample is of no use.

    The sample's factors explain more of the sample than the best ones do of the tensor, since they
    fit its noise too, and they explain less of the tensor by about as much. The best lies halfway.
    """
    plan, tensor, sweeps = problem.plan, problem.tensor, problem.plan.options.sweeps
    if sweeps == 1 or (start := _hooi_start(problem, cold)) is None:
        return None
    data, on_sample = Contraction(tensor, plan.uncompressed), explained(tensor, start)
    forced = [
        plan.order[0],
        *(mode for mode in plan.order[1:] if _lacks_rows(start.factors[mode])),
    ]
    forms = [start._replace(core=data.contract(start.factors))]
    del start
    best = min((on_sample + explained(tensor, forms[0])) / 2, 1)
    enough = best - _SHORTFALL * min(best, 1 - best) if sweeps else math.inf
    # Handed over, so that each factor can go when it is replaced.
    form = hooi(data, forms.pop(), plan.order, sweeps, enough, forced)
    is_close = 1 - explained(tensor, form) < _LEAST_ERROR**2
    return None if is_close or _lacks_rank(form, plan) else form


def warm_sp_sthosvd(
    problem: Problem, truncate: Truncation
) -> tuple[Decomposition, RelativeError] | None:
    """Take the first mode's basis and the refit's first sweep from a sample, if that is of use.

    Each gets one more iteration, which makes up for the noise. The core is the tensor's own.
    """
    plan, options = problem.plan, problem.plan.options
    if not _may_sample(plan) or (start := _subtensor_start(problem, truncate)) is None:
        return None
    data, forms = Contraction(problem.tensor, plan.uncompressed), [start]
    del start
    return refit(data, forms.pop(), plan.refit_order, plan.refit - 1, options.nonnegative)


def warm_basis(problem: Problem, find: FindBasis) -> FindBasis:
    """Like `find`, but the first mode's basis comes from some fibres, if that is of use."""
    plan = problem.plan

    def warm(unfolding: Unfolding) -> Basis:
        is_first = unfolding.mode == plan.order[0] and _may_sample(plan)
        return (is_first and _basis_of_fibres(_sharper(plan), unfolding)) or find(unfolding)

    return warm


def large_hooi(problem: Problem, find: FindBasis) -> Decomposition:
    """Start from the HOSVD of the tensor projected in its first mode, which HOOI needs anyway.

    STHOSVD would go on to project that too, which makes it larger by the rank, and sort it again.
    """
    plan, (first, *later), sweeps = problem.plan, problem.plan.order, problem.plan.options.sweeps
    problem.tensor.job.phase("sweep")
    unfolding = problem.tensor.unfold(first)
    basis = _basis_of_fibres(plan, unfolding) if sweeps != 1 else None
    data, is_warm, basis = Contraction(unfolding.tensor), bool(basis), basis or find(unfolding)
    data.be_coarse(np.sum(basis.values**2) < (1 - COARSE_ERROR**2) * unfolding.norm**2)
    factors = {first: data.rounded(basis.vectors)}
    whole = data.projected(factors[first])
    part = heavy_part_of(whole, plan.options.seed) if is_warm else whole
    for mode in later:
        factors[mode] = find(part.unfold(mode)).vectors
        if part is not whole and factors[mode].shape[1] != plan.ranks[mode]:
            factors[mode] = find(whole.unfold(mode)).vectors
    forms = [Decomposition(None, [factors[mode] for mode in sorted(factors)])]
    del basis, whole, part, factors
    forms[0] = forms[0]._replace(core=data.contract(forms[0].factors))
    problem.tensor.job.phase("hooi")
    shortfall = _SHORTFALL if is_warm and sweeps else 0.0
    # Handed over, so that each factor can go when it is replaced.
    return hooi(data, forms.pop(), plan.order, sweeps, shortfall=shortfall)


def _may_sample(plan: Plan) -> bool:
    return plan.method == "sp-sthosvd" and plan.refit >= 2 and plan.options.power_iters > 0


def _sharper(plan: Plan) -> Plan:
    """With one more power iteration, which makes up for a sample's noise."""
    return replace(plan, options=replace(plan.options, power_iters=plan.options.power_iters + 1))


def _basis_of_fibres(plan: Plan, unfolding: Unfolding) -> Basis | None:
    if (sample := fibre_sample_of(unfolding.tensor, plan.options.seed)) is None or not sample.parts:
        return None
    basis = of_rank(plan)(sample.unfold(unfolding.mode))
    is_close = np.sum(basis.values**2) > (1 - _LEAST_SELECTED_ERROR**2) * sample.scaled_norm**2
    return None if is_close or len(basis.values) != plan.ranks[unfolding.mode] else basis


def _hooi_start(problem: Problem, cold: Callable[[Problem], Decomposition]) -> Decomposition | None:
    plan, sweeps = problem.plan, problem.plan.options.sweeps
    if (drawn := _sample(problem)) is None:
        return None
    sample, kept = drawn
    options = replace(plan.options, sweeps=sweeps - 1 if sweeps else _SAMPLE_SWEEPS)
    form = cold(replace(problem, plan=replace(plan, options=options), tensor=sample))
    if _lacks_rank(form, plan):
        return None
    problem.reserve(plan.ranks)
    return _in_full(form, kept, problem.tensor)


def _subtensor_start(problem: Problem, truncate: Truncation) -> Decomposition | None:
    plan, tensor, options = problem.plan, problem.tensor, problem.plan.options
    if (drawn := _sample(problem)) is None:
        return None
    (sample, kept), (first, *later) = drawn, plan.order
    sharper = subsampling(of_rank(_sharper(plan)), options.select, options.seed)
    reduction = sharper(sample.unfold(first))
    if first in kept:
        reduction = Reduction(reduction.factor, kept[first][reduction.rows].astype(np.int64))
    core, reductions = sequential_sweep(reduction.apply(tensor.unfold(first)), later, truncate)
    problem.reserve(plan.ranks, core.moments.nnz)
    form = SweepResult(core, reductions | {first: reduction}).collect()
    del core, reduction, reductions
    if _lacks_rank(form, plan):
        return None
    for mode in kept.keys() - {first}:
        rows = take(sample.zeros(mode, form.rank[mode]), form.factors[mode], kept[mode])
        form = form.with_factor(mode, rows)
    tensor.job.phase("refit")
    data = Contraction(sample, plan.uncompressed)
    form, error = refit(data, form, plan.refit_order, _SAMPLE_SWEEPS, options.nonnegative)
    on_sample = (1 - error.value**2) * (sample.scaled_norm / tensor.scaled_norm) ** 2
    return None if 1 - on_sample < _LEAST_SELECTED_ERROR**2 else _in_full(form, kept, tensor)


def _sample(problem: Problem) -> tuple[SparseTensor, Kept] | None:
    plan, tensor = problem.plan, problem.tensor
    problem.reserve(plan.ranks)
    tensor.job.phase("sweep")
    if (sample := sample_of(tensor, plan.options.seed)) is None:
        return None
    long = [mode for mode in plan.order if tensor.shape[mode] > sample.entry_count / 4]
    return without_empty_slices(sample, long)


def _in_full(form: Decomposition, kept: Kept, tensor: Tensor) -> Decomposition:
    """The form with zero rows for the slices that the sample lacks."""
    lacking = restored(form._replace(selected=None), kept, tensor.shape).factors
    for mode in kept:
        form = form.with_factor(mode, assign(tensor.zeros(mode, form.rank[mode]), lacking[mode]))
    return form


def _lacks_rows(factor: np.ndarray) -> bool:
    return bool(np.mean(row_dots(factor, factor) == 0) > _MOST_ZERO_ROWS)


def _lacks_rank(form: Decomposition, plan: Plan) -> bool:
    return any(form.rank[mode] != plan.ranks[mode] for mode in plan.order)
