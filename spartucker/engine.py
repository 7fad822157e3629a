"""Whole jobs, from a source to a result: what the Python interface and the commands both call."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spartucker.algorithms import error as errors
from spartucker.algorithms import survey
from spartucker.algorithms.decomposition import Decomposition, form_fields, loaded_form
from spartucker.algorithms.memory import Needs
from spartucker.algorithms.methods import run_method
from spartucker.algorithms.plan import make_plan, processing_order
from spartucker.inputs import Input, open_like, open_tensor, without_empty_slices
from spartucker.options import MethodOptions, ReadOptions
from spartucker.runtime.job import Job
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tensor import Tensor
from spartucker.tucker import Tucker

__all__ = ["Comparison", "compare", "decompose", "open_tensor", "survey_ranks"]

# A mode longer than this, and than the tensor has nonzeros, is worked on without its empty slices.
_LONG_MODE = 1 << 18


class Comparison(NamedTuple):
    """A result against a tensor. `core_matches` is None unless the core is of selected slices."""

    relative_error: float
    error_is_bound: bool
    core_matches: bool | None
    nnz: int
    norm: float


def decompose(
    source: Any, read: ReadOptions, options: MethodOptions, job: Job, *, compact: bool = False
) -> Tucker:
    """Compress one source."""
    given, needs, kept = _prepare(source, read, options, job, compact)
    form, error = run_method(needs)
    parameters = needs.plan.parameters()
    if compact:
        parameters["compact"] = True
    if form.selected is not None:
        form.core.data = _as_type(form.core.data, given.description.dtype)
        form.core.fill_value = form.core.data.dtype.type(0)
    return Tucker(
        **form_fields(_restored(form, kept, given.shape), error),
        method=needs.plan.method,
        parameters=parameters,
        source_nnz=given.nnz,
        source_norm=given.norm,
        labels=given.description.labels,
        mode_names=given.description.mode_names,
        warnings=tuple(job.warnings),
    )


def survey_ranks(
    source: Any,
    read: ReadOptions,
    job: Job,
    *,
    max_rank: int = 32,
    seed: int = 0,
    compact: bool = False,
) -> survey.RankSurvey:
    """The error at a ladder of ranks up to `max_rank`."""
    options = MethodOptions(rank=max_rank, method=survey.METHOD, sweeps=survey.SWEEPS, seed=seed)
    return survey.survey(_prepare(source, read, options, job, compact, quiet=True)[1])


def compare(
    result: Tucker, source: Any, read: ReadOptions, job: Job, *, compact: bool = False
) -> Comparison:
    """Recompute a result's error, and check that its core is made of the source's entries."""
    compact = compact or bool(result.parameters.get("compact"))
    tensor, form = open_like(result, source, read, job, compact=compact), loaded_form(result)
    error = errors.Comparison.of(tensor, form).error(form)
    matches = None if result.selected is None else _core_matches(result, tensor)
    return Comparison(*error, matches, tensor.moments.nnz, tensor.moments.norm)


def _prepare(
    source: Any,
    read: ReadOptions,
    options: MethodOptions,
    job: Job,
    compact: bool,
    *,
    quiet: bool = False,
) -> tuple[Input, Needs, dict[int, np.ndarray]]:
    """The input, the work on it, and the old indices of the modes that the work renumbers."""
    first_mode = partial(_first_mode, options)
    given = open_tensor(source, read, job, compact=compact, choose_lead=first_mode)
    tensor = given.tensor
    kept: dict[int, np.ndarray] = {}
    plan = make_plan(options, given.shape, given.is_sparse, (lambda _: None) if quiet else job.warn)
    if isinstance(as_read := given.tensor, SparseTensor):
        long = [mode for mode in plan.order if given.shape[mode] > max(_LONG_MODE, given.nnz)]
        if long and given.nnz:
            tensor, kept = without_empty_slices(as_read, long)
        tensor = tensor.unfold(plan.order[0]).tensor
        if tensor is not as_read:
            as_read.parts.clear()
    return given, Needs(plan, tensor, given.shape), kept


def _first_mode(options: MethodOptions, shape: Any) -> int:
    return processing_order(options, shape)[0]


def _restored(
    form: Decomposition, kept: dict[int, np.ndarray], shape: tuple[int, ...]
) -> Decomposition:
    """The form with zero rows for the empty slices that were set aside."""
    for mode, indices in kept.items():
        factor = np.zeros((shape[mode], form.core.shape[mode]))
        factor[indices] = form.factors[mode]
        form = form.with_factor(mode, factor)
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
