"""A result against a tensor, as `verify` sets them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spartucker.algorithms import error as errors
from spartucker.api.compressed import Compressed
from spartucker.api.inputs import open_like
from spartucker.api.tucker import Tucker
from spartucker.options import ReadOptions
from spartucker.packing.measuring import measured
from spartucker.runtime.job import Job
from spartucker.tensors.tensor import Tensor


class Comparison(NamedTuple):
    """A match is None where the result has no core of slices, or no kept entries."""

    relative_error: float
    error_is_bound: bool
    core_matches: bool | None
    kept_match: bool | None
    nnz: int
    norm: float


def compare(result: Tucker | Compressed, source: Any, read: ReadOptions, job: Job) -> Comparison:
    """Recompute a result's error, and check that what it holds of the source's entries is true."""
    read = replace(read, compact=read.compact or bool(result.parameters.get("compact")))
    tensor, kept_match = open_like(result, source, read, job), None
    if isinstance(result, Compressed):
        error, is_own = measured(result.packed.contents, tensor)
        model, kept_match = result.model, is_own if result.kept_nnz else None
    else:
        model, error = result, errors.Comparison.of(tensor, result.form).error(result.form)
    matches = None if model is None or model.selected is None else _core_matches(model, tensor)
    return Comparison(*error, matches, kept_match, tensor.moments.nnz, tensor.moments.norm)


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
