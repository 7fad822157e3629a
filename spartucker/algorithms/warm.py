"""HOOI that starts from the factors of a sample of the entries.

What a model explains is linear in the tensor, and the sample's expectation is the tensor. The
sample's factors explain more of the sample than the best ones do of the tensor, since they fit its
noise too, and they explain less of the tensor by about as much. So the best lies halfway.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from spartucker.algorithms.hooi import explained, hooi
from spartucker.algorithms.plan import Plan
from spartucker.algorithms.problem import Problem
from spartucker.linalg.tall import assign
from spartucker.tensors.contraction import Contraction
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.occupied import restored, without_empty_slices
from spartucker.tensors.sample import sample_of

_SAMPLE_SWEEPS = 2  # unless the plan has a count

# With a count of sweeps, they end once no more than this share of min(e², 1 − e²) is left to gain.
_SHORTFALL = 0.003

# Below this error, what is left to explain may lie in entries too small to be sampled.
_LEAST_ERROR = 0.1


def warm_hooi(problem: Problem, cold: Callable[[Problem], Decomposition]) -> Decomposition | None:
    """Run `cold` on a sample and go on with the tensor. None if a sample is of no use."""
    plan, tensor, sweeps = problem.plan, problem.tensor, problem.plan.options.sweeps
    if sweeps == 1 or (start := _sampled_form(problem, cold)) is None:
        return None
    problem.reserve(plan.ranks)
    data, promised = Contraction(tensor, plan.uncompressed), explained(tensor, start)
    forms = [start._replace(core=data.contract(start.factors))]
    del start
    best = min((promised + explained(tensor, forms[0])) / 2, 1)
    enough = best - _SHORTFALL * min(best, 1 - best) if sweeps else math.inf
    # Handed over, so that each factor can go when it is replaced.
    form = hooi(data, forms.pop(), plan.order, sweeps, enough)
    is_close = 1 - explained(tensor, form) < _LEAST_ERROR**2
    return None if is_close or _lacks_rank(form, plan) else form


def _lacks_rank(form: Decomposition, plan: Plan) -> bool:
    return any(form.rank[mode] != plan.ranks[mode] for mode in plan.order)


def _sampled_form(
    problem: Problem, cold: Callable[[Problem], Decomposition]
) -> Decomposition | None:
    plan, tensor, sweeps = problem.plan, problem.tensor, problem.plan.options.sweeps
    problem.reserve(plan.ranks)
    tensor.job.phase("sweep")
    if (sample := sample_of(tensor, plan.options.seed)) is None:
        return None
    long = [mode for mode in plan.order if tensor.shape[mode] > sample.entry_count / 4]
    sample, kept = without_empty_slices(sample, long)
    options = replace(plan.options, sweeps=sweeps - 1 if sweeps else _SAMPLE_SWEEPS)
    form = cold(replace(problem, plan=replace(plan, options=options), tensor=sample))
    if _lacks_rank(form, plan):
        return None
    problem.reserve(plan.ranks)
    form = restored(form, kept, tensor.shape)
    for mode in kept:
        form = form.with_factor(
            mode, assign(tensor.zeros(mode, form.rank[mode]), form.factors[mode])
        )
    return form
