"""The residual X − X̂ cell by cell, for errors too small to get from inner products."""

import math
from bisect import bisect_right
from typing import Any, NamedTuple

import numpy as np

from spartucker.linalg.tall import row_chunks
from spartucker.runtime.arena import temporary
from spartucker.tensors.block import Block
from spartucker.tensors.contraction import Contraction
from spartucker.tensors.model import Factors, Model
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tree import trees
from spartucker_kernels.sorting import locate

# A few seconds' work. Slices that are zero on both sides do not count.
_MOST_CELLS = 1 << 31
_WINDOW_CELLS = 1 << 18


def squared_residuals(
    contraction: Contraction, core: Any, factors: Factors, mode: int
) -> np.ndarray | None:
    """The scaled ‖X − X̂‖² of each slice of a mode, or None if a sparse X has too many cells."""
    tensor = contraction.tensor
    lead, position = factors[tensor.layout[-1]], tensor.layout.index(mode)
    assert lead is not None
    items: Any = tensor.blocks
    indices: Any = slice(None)
    if isinstance(tensor, SparseTensor):
        active = _active_indices(tensor, factors)
        if active is None:
            return None
        items, indices = _windows(tensor, active), active[-1]
    shared = (tensor.scale, lead[indices], indices, contraction.model(core, factors), position)
    return tensor.executor.sum(_add_squares, items, (tensor.shape[mode],), *shared)


class _Filled(NamedTuple):
    keys: np.ndarray
    matrix: np.ndarray


class _Window(NamedTuple):
    """A few of the fibres over the active indices, counted in row-major order, with their zeros."""

    active: list[np.ndarray]
    start: int
    stop: int
    blocks: list[Block]
    cost: int = 1

    def load(self, scale: float) -> _Filled:
        *others, lead = self.active
        places = np.unravel_index(np.arange(self.start, self.stop), [len(each) for each in others])
        keys = np.stack([each[at] for each, at in zip(others, places, strict=True)], axis=1)
        matrix = temporary((len(keys), len(lead)))
        matrix[...] = 0
        for block in self.blocks:
            fibres = block.load(scale)
            low, high = (_count_below(fibres.keys, keys[0]), _count_below(fibres.keys, keys[-1], 1))
            starts = fibres.starts[low : high + 1]
            rows = np.repeat(_places(fibres.keys[low:high], others) - self.start, np.diff(starts))
            entries = slice(starts[0], starts[-1])
            matrix[rows, np.searchsorted(lead, fibres.rows[entries])] = fibres.values[entries, 0]
        return _Filled(keys, matrix)


def _count_below(keys: np.ndarray, key: np.ndarray, after: int = 0) -> int:
    place = np.empty(1, np.uint32)
    locate(keys, key[None], np.array([after], np.uint32), place)
    return int(place[0])


def _places(keys: np.ndarray, active: list[np.ndarray]) -> np.ndarray:
    indices = [np.searchsorted(each, column) for each, column in zip(active, keys.T, strict=True)]
    return np.ravel_multi_index(indices, [len(each) for each in active])


def _active_indices(tensor: SparseTensor, factors: Factors) -> list[np.ndarray] | None:
    """In the order of the layout, the slices in which X or X̂ may be nonzero."""
    marks: list[Any] = [
        np.ones(tensor.shape[mode], bool)
        if (factor := factors[mode]) is None
        else np.concatenate([chunk.any(axis=1) for chunk in row_chunks(factor)])
        for mode in tensor.layout
    ]
    if math.prod(int(each.sum()) for each in marks) > _MOST_CELLS:
        return None
    for each, used in zip(marks, tensor.used_indices(tensor.layout), strict=True):
        each[used] = True
    if math.prod(int(each.sum()) for each in marks) > _MOST_CELLS:
        return None
    return [np.flatnonzero(each).astype(np.uint32) for each in marks]


def _windows(tensor: SparseTensor, active: list[np.ndarray]) -> list[_Window]:
    if not all(map(len, active)):
        return []
    count = math.prod(map(len, active[:-1]))
    step = min(_WINDOW_CELLS, tensor.job.workspace // 32) // (len(active[-1]) + len(active)) or 1
    firsts = list(tensor.executor.map(_first_place, tensor.blocks, active[:-1]))
    windows = []
    for start in range(0, count, step):
        stop = min(start + step, count)
        near = slice(max(bisect_right(firsts, start) - 1, 0), bisect_right(firsts, stop - 1))
        windows.append(_Window(active, start, stop, tensor.blocks[near]))
    return windows


def _first_place(block: Block, active: list[np.ndarray]) -> int:
    return int(_places(block.keys()[:1], active)[0])


def _add_squares(
    item: Any,
    total: np.ndarray,
    scale: float,
    lead: np.ndarray,
    indices: Any,
    model: Model,
    position: int,
) -> None:
    fibres = item.load(scale)
    keys = fibres.keys
    for span, tree in trees(keys, model):
        residual = temporary((tree.size, len(lead)))
        np.matmul(tree.down()[:, : lead.shape[1]], lead.T, out=residual)
        residual -= fibres.matrix[span]
        if position < keys.shape[1]:
            np.add.at(total, keys[span, position], np.vecdot(residual, residual))
        else:
            total[indices] += np.einsum("ij,ij->j", residual, residual)
