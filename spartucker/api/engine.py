"""Whole jobs, from a source to a result: what the Python interface and the commands both call."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spartucker.algorithms import error as errors
from spartucker.algorithms.methods import run_method
from spartucker.algorithms.plan import make_plan, processing_order
from spartucker.algorithms.survey import METHOD, SWEEPS, RankSurvey, survey
from spartucker.api.inputs import Input, open_like, open_tensor, without_empty_slices
from spartucker.api.memory import Budgeted, pose_dense
from spartucker.api.tucker import Tucker
from spartucker.options import MethodOptions, ReadOptions
from spartucker.runtime.job import Job
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.result import Record
from spartucker.tensors.rows import SparseRows
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tensor import Tensor

# A mode longer than this, and than the tensor has nonzeros, is worked on without its empty slices.
_LONG_MODE = 1 << 18


class Comparison(NamedTuple):
    """A result against a tensor. `core_matches` is None unless the core is of selected slices."""

    relative_error: float
    error_is_bound: bool
    core_matches: bool | None
    nnz: int
    norm: float


def decompose(source: Any, read: ReadOptions, options: MethodOptions, job: Job) -> Tucker:
    """Compress one source."""
    given, problem, kept = _prepare(source, read, options, job)
    form, error = run_method(problem)
    parameters = problem.plan.parameters()
    if read.compact:
        parameters["compact"] = True
    if form.selected is not None:
        form.core.data = _as_type(form.core.data, given.description.dtype)
        form.core.fill_value = form.core.data.dtype.type(0)
    record = Record(
        relative_error=float(error.value),
        error_is_bound=bool(error.is_bound),
        method=problem.plan.method,
        parameters=parameters,
        source_nnz=given.tensor.moments.nnz,
        source_norm=given.tensor.moments.norm,
        labels=given.description.labels,
        mode_names=given.description.mode_names,
        warnings=tuple(job.warnings),
    )
    return Tucker(_restored(form, kept, given.description.shape), record)


def survey_ranks(source: Any, read: ReadOptions, job: Job, max_rank: int, seed: int) -> RankSurvey:
    """The error at a ladder of ranks up to `max_rank`."""
    options = MethodOptions(rank=max_rank, method=METHOD, sweeps=SWEEPS, seed=seed)
    return survey(_prepare(source, read, options, job, quiet=True)[1], partial(pose_dense, job))


def compare(result: Tucker, source: Any, read: ReadOptions, job: Job) -> Comparison:
    """Recompute a result's error, and check that its core is made of the source's entries."""
    read = replace(read, compact=read.compact or bool(result.parameters.get("compact")))
    tensor, form = open_like(result, source, read, job), result.form
    error = errors.Comparison.of(tensor, form).error(form)
    matches = None if result.selected is None else _core_matches(result, tensor)
    return Comparison(*error, matches, tensor.moments.nnz, tensor.moments.norm)


def _prepare(
    source: Any, read: ReadOptions, options: MethodOptions, job: Job, *, quiet: bool = False
) -> tuple[Input, Budgeted, dict[int, np.ndarray]]:
    """The input, the work on it, and the old indices of the modes that the work renumbers."""
    given = open_tensor(source, read, job, choose_lead=lambda at: processing_order(options, at)[0])
    tensor = given.tensor
    kept: dict[int, np.ndarray] = {}
    plan = make_plan(
        options, given.description.shape, given.is_sparse, (lambda _: None) if quiet else job.warn
    )
    if isinstance(as_read := given.tensor, SparseTensor):
        long = [
            mode
            for mode in plan.order
            if given.description.shape[mode] > max(_LONG_MODE, given.tensor.moments.nnz)
        ]
        if long and given.tensor.moments.nnz:
            tensor, kept = without_empty_slices(as_read, long)
        tensor = tensor.unfold(plan.order[0]).tensor
        if tensor is not as_read:
            as_read.parts.clear()
    return given, Budgeted(plan, tensor, given.description.shape), kept


def _restored(
    form: Decomposition, kept: dict[int, np.ndarray], shape: tuple[int, ...]
) -> Decomposition:
    """The form with zero rows for the empty slices that were set aside."""
    for mode, indices in kept.items():
        form = form.with_factor(mode, SparseRows(indices, form.factors[mode], shape[mode]))
        if form.selected is not None:
            form.selected[mode] = indices[form.selected[mode]].astype(np.int64)
    return form


def _as_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The values in the source's type, unless sums of duplicates have outgrown it."""
    with np.errstate(all="ignore"):
        narrow = values.astype(np.dtype(dtype).newbyteorder("="))
    return narrow if np.array_equal(narrow, values) else values


def _core_matches(result: Tucker, tensor: Tensor) -> bool:
    assert result.selected is not None
    for mode in reversed(tensor.layout):
        if mode not in result.uncompressed:
            tensor = tensor.unfold(mode).keep_rows(np.asarray(result.selected[mode]))
    found, core = tensor.to_coo(), result.core
    # Duplicates that are summed in another order may round differently.
    return np.array_equal(found.coords, core.coords) and (
        np.array_equal(found.data, core.data)
        or np.allclose(found.data, core.data, rtol=1e-13, atol=0)
    )
