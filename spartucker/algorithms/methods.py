"""The eight methods, each put together from a sweep, a basis and a truncation."""

from dataclasses import replace

import numpy as np

from spartucker.algorithms.bases import WithinTolerance, of_rank
from spartucker.algorithms.error import orthogonal_error
from spartucker.algorithms.hooi import core_spectrum, hooi
from spartucker.algorithms.plan import ordinal
from spartucker.algorithms.problem import Problem
from spartucker.algorithms.refit import refit
from spartucker.algorithms.sweeps import (
    SweepResult,
    Truncation,
    independent_sweep,
    projection,
    sequential_sweep,
    subsampling,
)
from spartucker.algorithms.warm import large_hooi, warm_basis, warm_hooi, warm_sp_sthosvd
from spartucker.errors import BudgetError, ToleranceError
from spartucker.linalg.ritz import Basis
from spartucker.linalg.tall import product
from spartucker.tensors.contraction import Contraction
from spartucker.tensors.decomposition import Decomposition, RelativeError
from spartucker.tensors.tensor import Unfolding

Outcome = tuple[Decomposition, RelativeError]

# Enough refit sweeps to tell a good selection from a poor one: a judgement.
_TRIAL_SWEEPS = 3
# Errors this close count as equal, so that rounding does not choose the selection: a judgement.
_TIE = 1e-9

_AFTER_OTHERS = " once other modes are compressed"


def run_method(problem: Problem) -> Outcome:
    """Decompose a tensor by a plan, and warn of what did not go as asked."""
    plan, job = problem.plan, problem.tensor.job
    if not plan.keeps_structure:
        form, error = _orthogonal(problem)
    elif plan.tolerances is None:
        form, error = _structure_preserving(problem)
    else:
        form, error = _grow_to_tolerance(problem)
    if error.value > plan.tolerance:
        raise _out_of_reach(problem, (form, error), "raise `tol`, or `max_rank` if it is set")

    if not problem.tensor.moments.nnz:
        job.warn("the tensor has no nonzeros, so its core is a single zero")
    elif plan.tolerances is None:
        for mode in sorted(plan.order):
            if (rank := form.core.shape[mode]) < plan.ranks[mode]:
                job.warn(
                    f"the rank of the {ordinal(mode)} mode is {rank}, not {plan.ranks[mode]}: "
                    "that is the numerical rank of its unfolding"
                    + ("" if plan.is_independent or mode == plan.order[0] else _AFTER_OTHERS)
                )
        if plan.keeps_structure and not form.core.nnz:
            job.warn("the selected slices meet in no nonzero; sp-sthosvd and sp-hooi avoid that")
    return form, error


def _orthogonal(problem: Problem) -> Outcome:
    is_warm = problem.plan.uses_hooi and problem.plan.tolerances is None
    form = (is_warm and warm_hooi(problem, _orthogonal_form)) or _orthogonal_form(problem)
    problem.tensor.job.phase("error")
    return form, orthogonal_error(problem.tensor, form)


def _orthogonal_form(problem: Problem) -> Decomposition:
    plan, tensor = problem.plan, problem.tensor
    if plan.tolerances is None:
        problem.reserve(plan.ranks)
    find = of_rank(plan) if plan.tolerances is None else WithinTolerance(problem)
    is_fixed = plan.tolerances is None and not plan.uncompressed
    if plan.uses_hooi and is_fixed and tensor.may_be_coarse:
        return large_hooi(problem, find)
    form = _sweep(problem, projection(find)).collect()
    if plan.uses_hooi:
        tensor.job.phase("hooi")
        form = hooi(Contraction(tensor, plan.uncompressed), form, plan.order, plan.options.sweeps)
    return form


def _structure_preserving(problem: Problem) -> Outcome:
    plan, options = problem.plan, problem.plan.options
    problem.reserve(plan.ranks)
    find = of_rank(plan, _slice_norms(problem))
    if outcome := warm_sp_sthosvd(problem, subsampling(find, options.select, options.seed)):
        return outcome
    truncations = [subsampling(warm_basis(problem, find), options.select, options.seed)]
    if plan.uses_hooi:
        truncations += _hooi_truncations(problem)
    data = Contraction(problem.tensor, plan.uncompressed)

    def fitted(form: Decomposition, sweeps: int) -> Outcome:
        problem.tensor.job.phase("refit" if sweeps else "error")
        return refit(data, form, plan.refit_order, sweeps, options.nonnegative)

    # SP-STHOSVD's selection comes first and is never empty, so sp-hooi can always fall back on it.
    trial = min(plan.refit, _TRIAL_SWEEPS) if plan.uses_hooi else plan.refit
    best = fitted(_subtensor(problem, truncations[0]), trial)
    for truncate in truncations[1:]:
        other = fitted(_subtensor(problem, truncate), trial)
        if other[1].value < best[1].value - _TIE:
            best = other
        del other
    return fitted(best[0], plan.refit - trial) if plan.refit > trial else best


def _slice_norms(problem: Problem) -> dict[int, np.ndarray]:
    """The whole tensor's slice norms, for the modes that see only a subtensor.

    A heavy slice may look light in the few fibres that are left, and would then be dropped.
    """
    plan = problem.plan
    if plan.is_independent or not plan.options.oversample or len(plan.order) < 2:
        return {}
    problem.tensor.job.phase("sweep")
    squares = problem.tensor.squared_slice_norms(plan.order[1:])
    return {
        mode: np.sqrt(each, out=each) for mode, each in zip(plan.order[1:], squares, strict=True)
    }


def _hooi_truncations(problem: Problem) -> list[Truncation]:
    """Select from HOOI's factors: as they are, and with their strong columns counting more."""
    form, options = _orthogonal_form(problem), problem.plan.options
    bases = {}
    for mode in problem.plan.order:
        axes, values = core_spectrum(form.core, mode, problem.tensor.scale)
        bases[mode] = Basis(product(form.factors[mode], axes), values)

    def find(unfolding: Unfolding) -> Basis:
        return bases[unfolding.mode]

    return [
        subsampling(find, options.select, options.seed, weighted=flag) for flag in (False, True)
    ]


def _subtensor(problem: Problem, truncate: Truncation) -> Decomposition:
    swept = _sweep(problem, truncate)
    problem.reserve(problem.plan.ranks, swept.core.moments.nnz)
    return swept.collect()


def _sweep(problem: Problem, truncate: Truncation) -> SweepResult:
    problem.tensor.job.phase("sweep")
    sweep = independent_sweep if problem.plan.is_independent else sequential_sweep
    return sweep(problem.tensor, problem.plan.order, truncate)


def _grow_to_tolerance(problem: Problem) -> Outcome:
    """Double one rank for all modes until the exact error is small enough, then bisect."""
    plan = problem.plan
    allowed = max(rank or 1 for rank in plan.ranks)
    limit = problem.largest_rank(plan.ranks, plan.order)

    def attempt(rank: int) -> Outcome:
        ranks = tuple(most and min(rank, most) for most in plan.ranks)
        fixed = replace(plan, ranks=ranks, tolerances=None)
        return _structure_preserving(replace(problem, plan=fixed))

    too_low, rank = 0, min(2, limit)
    outcome = attempt(rank)
    while outcome[1].value > plan.tolerance:
        if max(outcome[0].core.shape[mode] for mode in plan.order) < rank or rank == allowed:
            capped = rank == plan.options.max_rank
            way_out = "raise `max_rank` or `tol`" if capped else "raise `tol`, or use r-sthosvd"
            raise _out_of_reach(problem, outcome, way_out)
        try:
            if rank == limit:
                raise BudgetError
            too_low, rank = rank, min(2 * rank, limit)
            outcome = attempt(rank)
        except BudgetError:
            raise _out_of_reach(problem, outcome, "no more fits: raise `memory` or `tol`") from None
    while rank - too_low > 1:
        middle = (rank + too_low) // 2
        if (smaller := attempt(middle))[1].value <= plan.tolerance:
            rank, outcome = middle, smaller
        else:
            too_low = middle
        del smaller
    return outcome


def _out_of_reach(problem: Problem, outcome: Outcome, way_out: str) -> ToleranceError:
    form, error = outcome
    found = f"an error of {error.value:.4g}"
    if error.is_bound:
        found = f"an error below {error.value:.2g}, the least that can be told at this size"
    return ToleranceError(
        f"tolerance {problem.plan.tolerance:g} is out of reach: "
        f"rank {','.join(map(str, form.core.shape))} gives {found}; {way_out}"
    )
