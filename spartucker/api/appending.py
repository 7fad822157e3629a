"""A result that grows by new slices of one mode, without its old data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spartucker.algorithms.error import Comparison
from spartucker.algorithms.growth import joined, new_core, new_rows, widened
from spartucker.api.aligning import Addition, open_addition
from spartucker.api.compressed import Compressed
from spartucker.api.origin import APPENDED, Origin, canonical
from spartucker.api.results import load, store
from spartucker.api.shrinking import label_blocks
from spartucker.api.tucker import Tucker
from spartucker.errors import InputError, StoreError
from spartucker.options import ReadOptions
from spartucker.options.settings import each_of
from spartucker.packing.contents import Contents
from spartucker.packing.growth import Growth
from spartucker.packing.search import Goal
from spartucker.runtime.job import Job
from spartucker.sizes import format_size
from spartucker.store import check_target, kind_of, read_header
from spartucker.store.packed import Packed, packed_bytes
from spartucker.tensors.decomposition import Error
from spartucker.tensors.sparse import value_type

# A model no longer fits if its error grows by half, or if it explains half as much.
_WORSE, _UNSEEN = 1.5, 1e-6


class Appended(NamedTuple):
    """`meets_target` is None for a result that was made to no size, error or tolerance."""

    result: Any  # a Tucker or a Compressed, as before
    new_slices: int
    new_nnz: int
    new_error: float
    meets_target: bool | None


def append_stored(
    path: str,
    target: str,
    force: bool,
    source: str,
    mode: int | str,
    read: ReadOptions,
    job: Job,
    again: bool,
) -> Appended:
    """Grow a stored result, in its place or into another."""
    is_in_place = canonical(path) == canonical(target)
    check_target(target, force or is_in_place, "result")
    header = read_header(path) if kind_of(path) == "result" else {}

    def check() -> None:
        if read_header(path)["header_digest"] != header["header_digest"]:
            raise StoreError(
                f"another run changed {path} meanwhile, so {source} is not appended; run this again"
            )

    origin = header.get("origin") and header["origin"] | {"content": APPENDED}
    try:
        grown = append(load(path, lazy=True), source, mode, read, job, again, origin)
        job.phase("saving")
        store(grown.result, target, force=force or is_in_place, origin=origin, check=check)
    except StoreError:
        if header:
            check()  # Files that another run has replaced look damaged.
        raise
    return grown


def append(
    result: Any,
    source: Any,
    mode: int | str,
    read: ReadOptions,
    job: Job,
    again: bool,
    origin: Origin | None = None,
) -> Appended:
    """The result with new slices at the end of a mode."""
    mode, parameters = result._mode(mode), result.parameters
    addition = open_addition(result, source, mode, read, job)
    if not again and addition.digest and addition.digest == parameters.get("last_append"):
        raise InputError(
            "these very slices were appended last time; `again` appends them once more"
        )
    tensor = addition.tensor
    if parameters.get("nonnegative") and tensor.has_negatives():
        raise InputError("the new slices have negative values, and the model is non-negative")
    moments, shape, count = tensor.moments, list(tensor.shape), tensor.shape[mode]
    shape[mode] += result.shape[mode]
    job.phase("appending")

    def whole(old: Error, new: Error) -> Error:
        """The slices are disjoint, so their squared errors add up."""
        norm = math.hypot(result.source_norm, moments.norm) or 1.0
        parts = old.value * (result.source_norm / norm), new.value * (moments.norm / norm)
        return Error(math.hypot(*parts), old.is_bound or new.is_bound)

    def record(new: Error, labels: Any) -> Any:
        error = whole(Error(result.relative_error, result.error_is_bound), new)
        facts = {"appends": parameters.get("appends", 0) + 1, "last_append": addition.digest}
        return replace(
            result.record,
            relative_error=error.value,
            error_is_bound=bool(error.is_bound),
            parameters=parameters | facts | {"last_append_error": float(new.value)},
            source_nnz=result.source_nnz + moments.nnz,
            source_norm=math.hypot(result.source_norm, moments.norm),
            labels=labels,
        )

    grown: Any
    if isinstance(result, Tucker):
        form, error = _grown_model(result, addition, mode)
        grown = Tucker(form, record(error, _all_labels(result.labels, addition.labels)))
        _judge(result.relative_error, error.value, job)
    else:
        old, dtype = result.packed, value_type(tensor, addition.dtype)
        growth = Growth(
            old.contents, mode, _goal(result, moments.nnz), bool(parameters.get("nonnegative"))
        )
        (blocks, error, model_error, _), fitted = growth.grow(tensor)
        blocks += label_blocks(addition.labels, result.shape, job)
        contents = Contents(tuple(shape), np.result_type(old.contents.dtype, dtype), blocks)
        if old.model_error and model_error and fitted:
            _judge(old.model_error.value, fitted.value, job)
            model_error = whole(old.model_error, model_error)
        labels = (
            _all_labels(result.labels, addition.labels)
            if _is_held(result.labels)
            else contents.labels()
        )
        grown = Compressed(Packed(contents, record(error, labels), model_error))
    return Appended(grown, count, moments.nnz, error.value, _meets_target(grown, origin, job))


def _grown_model(result: Tucker, addition: Addition, mode: int) -> tuple[Any, Error]:
    tensor = addition.tensor
    shape = [result.shape[at] if at == mode else size for at, size in enumerate(tensor.shape)]
    old = widened(result.form, shape)
    if mode in old.uncompressed:
        new = old._replace(core=new_core(tensor, old))
    else:
        nonnegative = bool(result.parameters.get("nonnegative"))
        new = old.with_factor(mode, new_rows(tensor, old, mode, nonnegative))
    error = Comparison.of(tensor, new).error(new) if tensor.parts else Error(0.0)
    return joined(old, new, mode), error


def _goal(result: Compressed, nnz: int) -> Goal | None:
    """New slices meet the same error, or get as many bytes for a nonzero as the old ones."""
    if result.exact:
        return None
    if (error := result.parameters.get("error")) is not None:
        return Goal(None, error**2)
    share = (result.entry_bytes + result.model_bytes) * nnz // max(result.source_nnz, 1)
    return Goal(share) if result.kept_nnz or result.model is None else None


def _is_held(labels: Any) -> bool:
    return any(isinstance(each, list) for each in labels or ())


def _all_labels(old: Any, gained: Sequence[Sequence[str] | None]) -> Any:
    pairs = zip(old or (), gained, strict=False)
    return old and tuple([*own, *more] if more else own for own, more in pairs)


def _judge(old: float, new: float, job: Job) -> None:
    if new > _UNSEEN and (new > _WORSE * old or 1 - new**2 < (1 - old**2) / 2) and new > old:
        job.warn(
            f"the model leaves an error of {new:.3g} in the new slices, against {old:.3g} in the "
            "old: it no longer fits, so compress the whole tensor again"
        )


def _meets_target(result: Any, origin: Origin | None, job: Job) -> bool | None:
    parameters = result.parameters
    if (size := parameters.get("size")) is not None:
        if (found := packed_bytes(result.packed, origin)) > size:
            job.warn(
                f"the result now takes {format_size(found)}, over its `size` of {format_size(size)}"
            )
        return found <= size
    name = "error" if "error" in parameters else "tol"
    if parameters.get(name) is None or "postprocessing" in parameters:
        return None
    if result.relative_error > (target := math.hypot(*each_of(parameters[name]))):
        job.warn(f"the error is now {result.relative_error:.4g}, over its `{name}` of {target:.4g}")
    return result.relative_error <= target
