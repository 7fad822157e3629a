"""Whole jobs that compress for size: a packed model, an exact copy, a size or an error."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from spartucker.algorithms.completion import COMPLETION
from spartucker.algorithms.survey import SWEEPS
from spartucker.api.candidates import METHOD, method_of, search_for
from spartucker.api.completing import Fitted, fit_observed, observed_error
from spartucker.api.engine import check_signs, fit, occupied, record_of
from spartucker.api.exactness import Completer, check_held, fitted, without_reading
from spartucker.api.inputs import Input, open_tensor
from spartucker.api.origin import Origin
from spartucker.errors import OptionError
from spartucker.options import MethodOptions, ReadOptions
from spartucker.options.method import ENCODING, Bound
from spartucker.options.settings import mode_number
from spartucker.packing.allocation.allocator import RateAllocator
from spartucker.packing.allocation.filling import Allocation, model_blocks
from spartucker.packing.allocation.goal import Goal
from spartucker.packing.container.blocks import stored_bytes
from spartucker.packing.encoder import slow_kernels
from spartucker.packing.extras import text_blocks
from spartucker.packing.measuring import sum_of_cells
from spartucker.packing.quantising.observed import ObservedQuantiser
from spartucker.packing.quantising.pack import pack
from spartucker.packing.quantising.quantiser import Quantiser
from spartucker.packing.reader import BlockReader
from spartucker.readers.wanted import Wanted
from spartucker.runtime.job import Job
from spartucker.store.format2 import packed_bytes
from spartucker.store.result import StoredResult
from spartucker.tensors.decomposition import RelativeError
from spartucker.tensors.ingest import as_sparse
from spartucker.tensors.interpretation import Interpretation
from spartucker.tensors.record import Encoding
from spartucker.tensors.sparse import value_type

_SHARES = (0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75)
_WORTH_TELLING = 1 / 3  # of the bytes, which `round` would save
_WORK_SHARE = 0.4  # of the work that is left, for each of those sizes in turn


class Point(NamedTuple):
    """A size of store and its error, which is an estimate unless it is the exact copy."""

    stored_bytes: int
    relative_error: float
    has_model: bool
    exact: bool


def compress_to_target(
    source: Any,
    read: ReadOptions,
    options: MethodOptions,
    job: Job,
    origin: Callable[[], Origin | None],
) -> StoredResult:
    """Compress one source."""
    if options.missing:
        return _packed_completion(fit_observed(source, read, options, job), read)
    if options.fixes_model:
        given, problem, kept, (form, error) = fit(source, read, options, job)
        job.phase("rounding")
        quantiser = Quantiser.of(form, error, problem.tensor, not options.nonnegative)
        model, error = pack(quantiser, problem.plan.tolerance)
        allocation = Allocation(
            model_blocks(model, kept, problem.tensor), error, error, sum_of_cells(model.form())
        )
        parameters = problem.plan.parameters() | {"pack": True}
        wrap = _wrapper(
            replace(given, tensor=problem.tensor), read, problem.plan.method, parameters
        )
        return wrap(allocation)

    is_exact = options.size is None and not options.error and options.within is None
    given = open_tensor(
        source,
        read,
        job,
        needs_norm=not is_exact,
        kernels=slow_kernels(options.effort),
        wanted=Wanted(is_exact=True),
        how=Interpretation.among(vars(options)),
    )
    if is_exact:
        check_held(given.name, given.description.not_kept)
    check_signs(given, options)
    if options.sort_by is not None:
        about = given.description
        first = mode_number(options.sort_by, len(about.shape), about.mode_names, "sort_by")
        options = replace(options, sort_by=first)
    chosen = {name: it for name, it in options.chosen().items() if name in ENCODING or not is_exact}
    wrap = _wrapper(given, read, method_of(options), chosen)
    dtype = given.description.reading.short_float_type() or value_type(
        given.tensor, given.description.dtype
    )
    allocator = allocator_of(given, Encoding.among(chosen))

    def allocate(goal: Goal) -> Allocation:
        return allocator.allocate(goal, search_for(allocator, options), dtype, options.round)

    if options.within is not None:
        bound = Bound.of(options.within)
        return wrap(allocator.within(bound, dtype, bool(given.extras.remainders)))
    if is_exact or (options.size is None and not allocator.tensor.parts):
        return wrap(allocator.exact)
    if options.error is not None:
        found = allocate(Goal(None, options.error**2))
        size = stored_bytes(found.blocks)
        if allocator.may_reach(size):
            found = min(allocator.exact, found, key=lambda each: packed_bytes(wrap(each), None))
        return wrap(found)

    size, made_from = int(options.size or 0), origin()
    least = _overhead(wrap, made_from)
    if size < least or allocator.may_reach(size):
        if (whole := packed_bytes(wrap(allocator.exact), made_from)) <= size:
            return wrap(allocator.exact)
        if size < least:
            wrap = without_reading(wrap)
            least, whole = (
                _overhead(wrap, made_from),
                packed_bytes(wrap(allocator.exact), made_from),
            )
            if whole <= size:
                return wrap(allocator.exact)
        if size < least:
            labels = " and labels" if given.description.labels else ""
            raise OptionError(
                f"{size:,} bytes do not hold the header{labels} of {given.name}; "
                f"the least that works is `size={min(least, whole)}`"
            )
    room = size - _overhead(wrap, made_from, size)
    if given.extras.remainders:  # Without them, all the entries would only seem to be exact.
        room = min(room, stored_bytes(allocator.exact.blocks) - 1)
    found = allocate(Goal(room))
    return fitted(wrap(found), size, made_from)


def survey_sizes(
    given: Input, read: ReadOptions, options: MethodOptions, origin: Origin
) -> list[Point]:
    """The error at a ladder of sizes up to the exact copy. The tensor is used up."""
    wrap = _wrapper(given, read, METHOD, {})
    allocator = allocator_of(given)
    exact = Point(packed_bytes(wrap(allocator.exact), origin), 0.0, False, True)
    if not allocator.tensor.parts:
        return [exact]
    least, search = _overhead(wrap, origin), search_for(allocator, options)
    allocator.budget.spend(allocator.budget.fit(options.max_rank or 1, SWEEPS))  # the ranks' table
    points = [exact]
    sizes = {int(float(f"{least + each * (exact.stored_bytes - least):.3g}")) for each in _SHARES}
    # Models matter most at the small sizes, so those have the first claim on the work.
    ladder = sorted(size for size in sizes if least + 32 < size < exact.stored_bytes)
    found = [(size, *allocator.estimate(size - least, search, _WORK_SHARE)) for size in ladder]
    for size, error, has_model in found[::-1]:
        points.insert(0, Point(size, max(error, points[0].relative_error), has_model, False))
    return points


def allocator_of(given: Input, encoding: Encoding = Encoding()) -> RateAllocator:
    """An input of any kind, ready to be coded. Its tensor is used up."""
    tensor = as_sparse(given.tensor)
    return RateAllocator(*occupied(tensor, range(len(tensor.shape))), encoding)


def _packed_completion(fitted: Fitted, read: ReadOptions) -> StoredResult:
    fitted.seen.job.phase("rounding")
    model, _ = pack(ObservedQuantiser(fitted.form, fitted.seen, observed_error), math.inf)
    error, parameters = fitted.judged(model.form())
    wrap = _wrapper(fitted.given, read, COMPLETION, parameters | {"pack": True})
    return wrap(Allocation(model_blocks(model, {}, fitted.seen), error, error))


def _wrapper(
    given: Input, read: ReadOptions, method: str, parameters: dict[str, Any]
) -> Callable[[Allocation], StoredResult]:
    """What turns blocks into a result. Later warnings are left out, as they would take bytes."""
    description = given.description
    dtype = value_type(given.tensor, description.dtype)
    record = record_of(given, read, method, parameters, RelativeError(0.0))
    labels = text_blocks(description.labels, None, given.tensor.job)
    complete, total = Completer(given), given.tensor.moments.sum

    def wrap(allocation: Allocation) -> StoredResult:
        reader = BlockReader(description.shape, dtype, labels + allocation.blocks)
        own = record.with_error(
            allocation.error,
            method=method if allocation.model_error else "entries",
            max_error=allocation.max_error,
        )
        result = StoredResult(reader=reader, record=own, model_error=allocation.model_error)
        if not (result.exact or given.how.missing):  # Unknown cells have no sum.
            result = replace(result, record=own.with_sums(total, allocation.sum))
        if allocation.rounded_bytes is not None and not result.exact:
            saved = stored_bytes(allocation.blocks) - allocation.rounded_bytes
            share = saved / packed_bytes(result, None)
            result = replace(
                result, round_saves=round(share, 2) if share >= _WORTH_TELLING else None
            )
        return complete(result)

    return wrap


def _overhead(
    wrap: Callable[[Allocation], StoredResult], origin: Origin | None, size: float = math.inf
) -> int:
    """What a store of some size takes, at most, besides the blocks of its model and entries."""
    return packed_bytes(wrap(Allocation([], RelativeError(1.0))), origin, room=size)
