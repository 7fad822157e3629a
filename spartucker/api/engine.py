"""Whole jobs, from a source to a result: what the Python interface and the commands both call."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spartucker.algorithms.completion import COMPLETION
from spartucker.algorithms.methods import run_method
from spartucker.algorithms.plan import make_plan, processing_order
from spartucker.algorithms.survey import METHOD, SWEEPS, RankSurvey, survey
from spartucker.api.completing import fit_observed
from spartucker.api.inputs import Input, open_tensor
from spartucker.api.memory import Budgeted, pose_dense
from spartucker.errors import InputError
from spartucker.options import MethodOptions, ReadOptions
from spartucker.packing.measuring import sum_of_cells
from spartucker.runtime.job import Job
from spartucker.store.result import StoredResult
from spartucker.tensors.decomposition import Decomposition, RelativeError
from spartucker.tensors.interpretation import Interpretation
from spartucker.tensors.occupied import restored, without_empty_slices
from spartucker.tensors.record import Record
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tensor import as_type
from spartucker_kernels import grouping, products, sorting, tree

# A mode longer than this, and than the tensor has nonzeros, is worked on without its empty slices.
_LONG_MODE = 1 << 18
# Those that take longest to compile, in the order of their first use.
_SLOW_KERNELS = [products.scatter, products.gather, grouping.take_entries, sorting.pack]
_SLOW_KERNELS += [products.pair, tree.grow_tree, tree.credit, tree.weigh]
# These are needed sooner, so they come in reverse: the run meets the other core halfway.
_SLOW_KERNELS += [grouping.mark_keys, grouping.ungroup, grouping.keep_rows, grouping.keep_fibres]


def decompose(source: Any, read: ReadOptions, options: MethodOptions, job: Job) -> StoredResult:
    """Compress one source."""
    if options.missing:
        fitted = fit_observed(source, read, options, job)
        error, parameters = fitted.judged(fitted.form)
        record = record_of(fitted.given, read, COMPLETION, parameters, error)
        return StoredResult(plain_model=fitted.form, record=record)
    given, problem, kept, (form, error) = fit(source, read, options, job)
    if form.selected is not None:
        form.core.data = as_type(form.core.data, given.description.dtype)
        form.core.fill_value = form.core.data.dtype.type(0)
    record = record_of(given, read, problem.plan.method, problem.plan.parameters(), error)
    record = record.with_sums(problem.tensor.moments.sum, sum_of_cells(form))
    return StoredResult(plain_model=restored(form, kept, given.description.shape), record=record)


def fit(
    source: Any, read: ReadOptions, options: MethodOptions, job: Job
) -> tuple[Input, Budgeted, dict[int, np.ndarray], tuple[Decomposition, RelativeError]]:
    """The input, the work on it, the old indices of renumbered modes, and the model in the new."""
    given = open_tensor(
        source,
        read,
        job,
        choose_lead=lambda at: processing_order(options, at)[0],
        kernels=_SLOW_KERNELS,
        how=Interpretation.among(vars(options)),
    )
    check_signs(given, options)
    problem, kept = _posed(given, options, job.warn)
    return given, problem, kept, run_method(problem)


def check_signs(given: Input, options: MethodOptions) -> None:
    """Refuse a tensor whose own entries would make a non-negative model negative."""
    if options.nonnegative and given.tensor.has_negatives():
        raise InputError(
            f"{given.name} has negative values, and the core is made of them; "
            "leave out `nonnegative`, or remove those values"
        )


def record_of(
    given: Input, read: ReadOptions, method: str, parameters: dict[str, Any], error: RelativeError
) -> Record:
    """The record of a result of this input."""
    return Record(
        relative_error=float(error.value),
        error_is_bound=bool(error.is_bound),
        method=method,
        parameters=parameters | given.how.parameters | ({"compact": True} if read.compact else {}),
        source_nnz=given.tensor.moments.nnz,
        source_norm=given.tensor.moments.norm,
        labels=given.description.labels,
        mode_names=given.description.mode_names,
        warnings=tuple(given.tensor.job.warnings),
        reading=given.description.reading,
        not_kept=given.description.not_kept,
    )


def occupied(
    tensor: SparseTensor, modes: Iterable[int]
) -> tuple[SparseTensor, dict[int, np.ndarray]]:
    """The tensor, which is used up, without the empty slices of its mostly empty modes."""
    long = [mode for mode in modes if tensor.shape[mode] > max(_LONG_MODE, tensor.moments.nnz)]
    if not long or not tensor.moments.nnz:
        return tensor, {}
    smaller, kept = without_empty_slices(tensor, long)
    tensor.parts.clear()
    return smaller, kept


def survey_ranks(given: Input, max_rank: int, seed: int) -> RankSurvey:
    """The error at a ladder of ranks up to `max_rank`. The input stays as it is."""
    options = MethodOptions(rank=max_rank, method=METHOD, sweeps=SWEEPS, seed=seed)
    if isinstance(given.tensor, SparseTensor):
        given = replace(given, tensor=replace(given.tensor, parts=list(given.tensor.parts)))
    return survey(_posed(given, options, lambda _: None)[0], partial(pose_dense, given.tensor.job))


def _posed(
    given: Input, options: MethodOptions, warn: Callable[[str], None]
) -> tuple[Budgeted, dict[int, np.ndarray]]:
    """The work on an input, and the old indices of the modes that the work renumbers."""
    tensor = given.tensor
    kept: dict[int, np.ndarray] = {}
    plan = make_plan(options, given.description.shape, given.is_sparse, warn)
    if isinstance(tensor, SparseTensor):
        as_read, kept = occupied(tensor, plan.order)
        tensor = as_read.unfold(plan.order[0]).tensor
        if tensor is not as_read:
            as_read.parts.clear()
    return Budgeted(plan, tensor, given.description.shape), kept
