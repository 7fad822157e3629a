"""Entries of a Tucker form, without the rest of the tensor."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spartucker.linalg.padding import padded
from spartucker.linalg.tall import rows_at
from spartucker.runtime.arena import temporary
from spartucker.runtime.job import Job
from spartucker.tensors.contraction import CORE_SHARE
from spartucker.tensors.grouping import sort_positions
from spartucker.tensors.model import Demand, Factors, Model, core_rows, make_model, most_prefixes
from spartucker.tensors.tree import trees
from spartucker_kernels import products
from spartucker_kernels.grouping import count_keys

_CHUNK = 1 << 17


def values_at(core: Any, factors: Factors, indices: Sequence[np.ndarray], job: Job) -> np.ndarray:
    """The values of some entries, given their indices in each mode."""
    out = np.zeros(len(indices[0]))
    if not len(out):
        return out
    factors, indices = _needed_rows(factors, indices)
    sizes = [core.shape[mode] if part is None else len(part) for mode, part in enumerate(factors)]
    layout, model = _arrange(core, factors, sizes, min(len(out), _CHUNK), job)
    shared = (indices, layout, model, padded(np.asarray(factors[layout[-1]])), out)
    _run(_values, len(out), _CHUNK, shared, job)
    return out


def cells(core: Any, factors: Factors, indices: Sequence[np.ndarray], job: Job) -> np.ndarray:
    """The dense block at all combinations of some indices of each mode."""
    sizes = [len(each) for each in indices]
    if 0 in sizes:
        return np.zeros(sizes)
    factors, indices = _needed_rows(factors, indices)
    layout, model = _arrange(core, factors, sizes, math.prod(sizes), job)
    *others, lead = (indices[mode] for mode in layout)
    out = np.empty([sizes[mode] for mode in layout])
    matrix = out.reshape(-1, len(lead))
    shared = (others, model, np.asarray(factors[layout[-1]])[lead], matrix)
    _run(_cells, len(matrix), max(8 * _CHUNK // (len(lead) + 8), 1), shared, job)
    return out.transpose(np.argsort(layout))


def _needed_rows(
    factors: Factors, indices: Sequence[np.ndarray]
) -> tuple[Factors, list[np.ndarray]]:
    """Cut long or stored factors down to the rows that are asked for, and renumber those."""
    factors, indices = list(factors), list(indices)
    for mode, factor in enumerate(factors):
        if factor is not None and not (
            isinstance(factor, np.ndarray) and len(factor) <= 4 * len(indices[mode]) + 256
        ):
            rows, indices[mode] = np.unique(indices[mode], return_inverse=True)
            factors[mode] = rows_at(factor, rows)
    return factors, indices


def _arrange(
    core: Any, factors: Factors, sizes: Sequence[int], fibres: int, job: Job
) -> tuple[list[int], Model]:
    # Short modes first: their prefixes repeat most.
    layout = sorted(range(len(sizes)), key=lambda mode: (factors[mode] is not None, sizes[mode]))
    fixed = sum(factor is None for factor in factors)
    demand = Demand(most_prefixes([sizes[mode] for mode in layout], fibres), job.room // CORE_SHARE)
    return layout, make_model(
        core_rows(core, layout, fixed, demand), factors, layout, job.workspace
    )


def _run(task: Any, count: int, step: int, shared: tuple[Any, ...], job: Job) -> None:
    spans = [slice(start, min(start + step, count)) for start in range(0, count, step)]
    if len(spans) == 1:  # Not worth starting threads for.
        task(spans[0], *shared)
    elif spans:
        list(job.local.map(task, spans, *shared))


def _values(
    span: slice,
    given: Sequence[np.ndarray],
    layout: list[int],
    model: Model,
    lead: np.ndarray,
    out: np.ndarray,
) -> None:
    count = span.stop - span.start
    keys, rows = temporary((count, len(layout) - 1), np.uint32), temporary(count, np.uint32)
    for position, mode in enumerate(layout[:-1]):
        keys[:, position] = given[mode][span]
    rows[:] = given[layout[-1]][span]
    positions, mask = sort_positions(keys, range(keys.shape[1]))
    order = np.bitwise_and(positions, np.uint64(mask), out=positions).view(np.int64)
    keys, rows = keys.take(order, axis=0), rows.take(order)
    values, starts = np.zeros((count, 1)), np.arange(count + 1, dtype=np.uint32)
    for part, tree in trees(keys, model):
        products.pair(starts[: tree.size + 1], rows[part], values[part], False, tree.down(), lead)
    out[span][order] = values[:, 0]


def _cells(
    span: slice, indices: list[np.ndarray], model: Model, lead: np.ndarray, out: np.ndarray
) -> None:
    sizes = np.array([len(each) for each in indices])
    keys = temporary((span.stop - span.start, len(sizes)), np.uint32)
    count_keys(span.start, np.zeros_like(sizes), sizes, keys)
    for position, each in enumerate(indices):
        keys[:, position] = each[keys[:, position]]
    for part, tree in trees(keys, model):
        np.matmul(tree.down()[:, : lead.shape[1]], lead.T, out=out[span][part])
