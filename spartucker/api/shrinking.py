"""Whole jobs that compress for size: a packed model, an exact copy, a size or an error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, takewhile
from typing import Any, NamedTuple

from spartucker.algorithms.methods import run_method
from spartucker.algorithms.plan import make_plan
from spartucker.api.compressed import Compressed
from spartucker.api.engine import check_signs, fit, occupied, record_of
from spartucker.api.inputs import Input, open_tensor
from spartucker.api.memory import Budgeted
from spartucker.api.origin import Origin
from spartucker.errors import BudgetError, OptionError
from spartucker.options import MethodOptions, ReadOptions
from spartucker.packing.blocks import Listed, shelved, stored_bytes
from spartucker.packing.contents import Contents
from spartucker.packing.labels import encode_labels
from spartucker.packing.pack import pack
from spartucker.packing.rounding import Rounder
from spartucker.packing.search import Goal, Search
from spartucker.packing.sharing import Packing, Sharing, model_blocks
from spartucker.runtime.job import Job
from spartucker.runtime.tape import Tape
from spartucker.store.packed import Packed, packed_bytes
from spartucker.tensors.decomposition import Error
from spartucker.tensors.ingest import as_sparse
from spartucker.tensors.sparse import SparseTensor, value_type

METHOD, SWEEPS = "hooi", 3
_MOST_CELLS = 1 << 22  # of a core that is tried
# From so many nonzeros on, a model is too slow to be tried at many ranks.
_LARGE = 1 << 22
# The work of a pass, in products: for a number of a factor, and at most for each nonzero.
_ROW_WORK, _MOST_WORK = 64, 256
_SHARES = (0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75)


class Point(NamedTuple):
    """A size of store and its error, which is an estimate unless it is the exact copy."""

    stored_bytes: int
    relative_error: float
    has_model: bool
    exact: bool


def shrink(
    source: Any,
    read: ReadOptions,
    options: MethodOptions,
    job: Job,
    origin: Callable[[], Origin | None],
) -> Compressed:
    """Compress one source."""
    if options.fixes_model:
        given, problem, kept, (form, error) = fit(source, read, options, job)
        job.phase("rounding")
        rounder = Rounder.of(form, error, problem.tensor, not options.nonnegative)
        model, error = pack(rounder, problem.plan.tolerance)
        packing = Packing(model_blocks(model, kept, problem.tensor), error, error)
        parameters = problem.plan.parameters() | {"pack": True}
        wrap = _wrapper(
            replace(given, tensor=problem.tensor), read, problem.plan.method, parameters
        )
        return Compressed(wrap(packing))

    is_exact = options.size is None and not options.error
    given = open_tensor(source, read, job, needs_norm=not is_exact)
    check_signs(given, options)
    wrap = _wrapper(given, read, _method(options), {} if is_exact else options.chosen())
    sharing = sharing_of(given)
    if is_exact or (options.size is None and not sharing.tensor.parts):
        return Compressed(wrap(sharing.exact))
    if options.error is not None:
        found = sharing.meet(Goal(None, options.error**2), _search(sharing, options))
        size = stored_bytes(found.blocks)
        if sharing.may_reach(size):
            found = min(sharing.exact, found, key=lambda each: packed_bytes(wrap(each), None))
        return Compressed(wrap(found))

    size, made_from = int(options.size or 0), origin()
    least = _overhead(wrap, made_from)
    if size < least or sharing.may_reach(size):
        if (whole := packed_bytes(wrap(sharing.exact), made_from)) <= size:
            return Compressed(wrap(sharing.exact))
        if size < least:
            labels = " and labels" if given.description.labels else ""
            raise OptionError(
                f"{size:,} bytes do not hold the header{labels} of {given.name}; "
                f"the least that works is `size={min(least, whole)}`"
            )
    return Compressed(wrap(sharing.meet(Goal(size - least), _search(sharing, options))))


def survey_sizes(
    given: Input, read: ReadOptions, options: MethodOptions, origin: Origin
) -> list[Point]:
    """The error at a ladder of sizes up to the exact copy. The tensor is used up."""
    wrap = _wrapper(given, read, METHOD, {})
    sharing = sharing_of(given)
    exact = Point(packed_bytes(wrap(sharing.exact), origin), 0.0, False, True)
    if not sharing.tensor.parts:
        return [exact]
    least, search = _overhead(wrap, origin), _search(sharing, options)
    points = [exact]
    for share in _SHARES[::-1]:
        size = int(float(f"{least + share * (exact.stored_bytes - least):.3g}"))
        if least + 32 < size < points[0].stored_bytes:
            error, has_model = sharing.estimate(size - least, search)
            points.insert(0, Point(size, max(error, points[0].relative_error), has_model, False))
    return points


def sharing_of(given: Input) -> Sharing:
    """An input of any kind, ready to be coded. Its tensor is used up."""
    tensor = as_sparse(given.tensor)
    return Sharing(*occupied(tensor, range(len(tensor.shape))))


def label_blocks(labels: Any, firsts: Sequence[int], job: Job) -> list[Listed]:
    """Code each mode's labels, which start at some index."""
    modes = [(mode, each) for mode, each in enumerate(labels or ()) if each is not None]
    coded = chain.from_iterable(encode_labels(mode, each, firsts[mode]) for mode, each in modes)
    return shelved(coded, Tape(job.scratch.parent))


def _wrapper(
    given: Input, read: ReadOptions, method: str, parameters: dict[str, Any]
) -> Callable[[Packing], Packed]:
    """What turns blocks into a result. Later warnings are left out, as they would take bytes."""
    description = given.description
    dtype = value_type(given.tensor, description.dtype)
    record = record_of(given, read, method, parameters, Error(0.0))
    labels = label_blocks(description.labels, [0] * len(description.shape), given.tensor.job)

    def wrap(packing: Packing) -> Packed:
        contents = Contents(description.shape, dtype, labels + packing.blocks)
        own = replace(
            record,
            relative_error=float(packing.error.value),
            error_is_bound=bool(packing.error.is_bound),
            method=method if packing.model_error else "entries",
        )
        return Packed(contents, own, packing.model_error)

    return wrap


def _overhead(wrap: Callable[[Packing], Packed], origin: Origin | None) -> int:
    """What a store takes, at most, besides the blocks of its model and entries."""
    return packed_bytes(wrap(Packing([], Error(1.0))), origin, at_most=True)


def _search(sharing: Sharing, options: MethodOptions) -> Search:
    shape, nnz = sharing.tensor.shape, sharing.tensor.entry_count
    highest = max(shape) if options.max_rank is None else min(options.max_rank, max(shape))

    def fits(rank: int) -> bool:
        return math.prod(min(rank, size) for size in shape) <= _MOST_CELLS

    @cache
    def model(rank: int) -> Rounder | None:
        try:
            return _rounder(sharing.tensor, options, rank)
        except BudgetError:
            notice = f"no model of rank {rank} is tried; a higher `memory` would allow it"
            sharing.tensor.job.progress.notice(notice)
            return model(rank // 2) if rank > 1 else None

    ranks = sorted({min(1 << power, highest) for power in range(11)} - {0})
    ranks = list(takewhile(fits, ranks))
    first = _affordable_rank(sharing.tensor) if nnz > _LARGE else 4
    ranks = [rank for rank in ranks if rank >= first] or ranks[-1:]
    return sharing.search(ranks, model, nnz > _LARGE and options.max_rank is None)


def _affordable_rank(tensor: SparseTensor) -> int:
    """One rank for a large tensor. It stands in for lower ones, as rounding drops what is weak."""
    rank = {2: 32, 3: 32, 4: 16}.get(len(tensor.shape), 8)
    fibres, rows = tensor.fibre_count, sum(tensor.shape)
    while rank > 4 and rank * (rank * fibres + _ROW_WORK * rows) > _MOST_WORK * tensor.entry_count:
        rank //= 2
    return rank


def _method(options: MethodOptions) -> str:
    return options.method or ("sp-sthosvd" if options.nonnegative else METHOD)


def _rounder(tensor: SparseTensor, options: MethodOptions, rank: int) -> Rounder:
    """A model of the tensor as it lies."""
    job, lead = tensor.job, tensor.layout[-1]
    others = sorted(tensor.layout[:-1], key=lambda mode: -tensor.shape[mode])
    method = _method(options)
    options = replace(
        options,
        rank=rank,
        size=None,
        error=None,
        max_rank=None,
        method=method,
        order=options.order or (lead, *others),
        sweeps=options.sweeps or (SWEEPS if method.endswith("hooi") else None),
    )
    earlier = list(job.warnings)
    try:
        plan = make_plan(options, tensor.shape, True, job.warn)
        return Rounder.of(
            *run_method(Budgeted(plan, tensor, tensor.shape)), tensor, not options.nonnegative
        )
    finally:
        job.warnings[:] = earlier  # They are about a rank that nobody asked for.
