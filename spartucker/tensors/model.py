"""A Tucker form, arranged to be multiplied with the fibres of a tensor.

The modes of a layout fall into three groups. The *head* is the first few: the core becomes a
matrix with a row for each head tuple that it occupies, which is how a sparse core stays sparse.
The *tail* and the lead mode make up that matrix's columns. Uncompressed modes come first in the
head, where an index picks its rows of the core and no factor is needed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spartucker.linalg.padding import pad
from spartucker.runtime.arena import aligned_zeros
from spartucker.tensors.grouping import sort_positions

Factors = Sequence[np.ndarray | None]  # None for an uncompressed mode

# Nanoseconds for a multiplication: in GEMM, in the tree's kernels, and in a head weight.
_GEMM, _KERNEL, _WEIGHT = 0.04, 0.1, 0.8


@dataclass(frozen=True)
class CoreRows:
    """A core as a matrix. All is in the order of the layout."""

    ranks: tuple[int, ...]
    fixed: int  # the number of uncompressed modes
    tuples: np.ndarray  # head × rows, ascending
    matrix: Any  # None while it is what a pass computes
    reach: int  # the most rows that share their uncompressed indices

    @property
    def head(self) -> int:
        """The number of modes in the head."""
        return len(self.tuples)

    @cached_property
    def slices(self) -> np.ndarray:
        """Each row's indices in the uncompressed modes."""
        return np.ascontiguousarray(self.tuples[: self.fixed].T)

    @property
    def widths(self) -> list[int]:
        """The length of a node's vector at each level, from the head down to the fibres."""
        return [_width(self.ranks, start) for start in range(self.head, len(self.ranks))]


class Model(NamedTuple):
    """What a task needs to walk a prefix tree."""

    core: CoreRows
    factors: list[Any]  # of the key modes, in the order of the layout
    allowance: int  # the float64 values that one tree may take


class Demand(NamedTuple):
    """The keys that a core is to meet."""

    nodes: Sequence[float]  # the distinct prefixes of each length, from 0 to that of a key
    room: int  # bytes for a sparse core's matrix


def most_prefixes(sizes: Sequence[int], fibres: int) -> list[float]:
    """The prefixes of each length that so many keys can have, given the sizes in a layout."""
    return [min(fibres, math.prod(sizes[:length])) for length in range(len(sizes))]


def make_model(core: CoreRows, factors: Factors, layout: Sequence[int], workspace: int) -> Model:
    """Join a core and the factors."""
    ordered = [factors[mode] for mode in layout[:-1]]
    arrays = [None if part is None else np.ascontiguousarray(part, np.float64) for part in ordered]
    # A tree stays in the cache, unless it must be larger to pay for reading the core.
    cells = core.tuples.shape[1] * core.widths[0]
    return Model(core, arrays, min(max(cells, 1 << 18), workspace // 16))


def empty_rows(ranks: Sequence[int], fixed: int, demand: Demand) -> CoreRows:
    """The rows of a dense core that is yet to be computed."""
    occupied = [math.prod(ranks[:head]) for head in range(len(ranks))]
    head = _cheapest_head(ranks, fixed, occupied, demand._replace(room=0))
    tuples = np.indices(ranks[:head], np.uint32).reshape(head, -1)
    return CoreRows(tuple(ranks), fixed, tuples, None, math.prod(ranks[fixed:head]))


def core_rows(
    core: Any, layout: Sequence[int], fixed: int, demand: Demand, scale: float = 1.0
) -> CoreRows:
    """The rows of an ndarray or sparse.COO, times `scale`."""
    ranks = tuple(core.shape[mode] for mode in layout)
    if isinstance(core, np.ndarray):
        rows = empty_rows(ranks, fixed, demand)
        matrix = aligned_zeros((*ranks[:-1], pad(ranks[-1])))
        np.multiply(core.transpose(layout), scale, out=matrix[..., : ranks[-1]], dtype=np.float64)
        return CoreRows(ranks, fixed, rows.tuples, matrix.reshape(-1, rows.widths[0]), rows.reach)

    coords = np.zeros((max(core.nnz, 1), len(layout)), np.uint32)
    values = np.zeros(len(coords))
    coords[: core.nnz], values[: core.nnz] = core.coords.T, core.data
    positions, mask = sort_positions(coords, layout)
    order = (positions & np.uint64(mask)).astype(np.intp)
    columns = [coords[:, mode][order] for mode in layout]
    # opens[h] marks the entries whose first h indices differ from those of the entry before.
    opens = [np.arange(len(order)) == 0]
    for column in columns[:-1]:
        opens.append(opens[-1] | (column != np.roll(column, 1)))
    head = _cheapest_head(ranks, fixed, [int(marks.sum()) for marks in opens], demand)

    tuples = np.array([column[opens[head]] for column in columns[:head]])
    matrix = aligned_zeros((tuples.shape[1], *ranks[head:-1], pad(ranks[-1])))
    matrix[(np.cumsum(opens[head]) - 1, *columns[head:])] = values[order] * scale
    reach = np.diff(np.flatnonzero(opens[fixed][opens[head]]), append=len(matrix)).max()
    return CoreRows(ranks, fixed, tuples, matrix.reshape(len(matrix), -1), int(reach))


def _width(ranks: Sequence[int], start: int) -> int:
    return math.prod(ranks[start:-1]) * pad(ranks[-1])


def _cheapest_head(
    ranks: Sequence[int], fixed: int, occupied: Sequence[int], demand: Demand
) -> int:
    """A long head suits a sparse core; a short one shares more work between fibres."""
    depth = len(ranks) - 1
    nodes = demand.nodes
    room = max(demand.room, 8 * occupied[depth] * _width(ranks, depth))

    def cost(head: int) -> float:
        cells = occupied[head] * _width(ranks, head)
        if 8 * cells > room:
            return math.inf
        row = _width(ranks, head) * (_KERNEL if fixed else _GEMM) + (head - fixed) * _WEIGHT
        tail = sum(nodes[level + 1] * _width(ranks, level) for level in range(head, depth))
        return nodes[head] * occupied[head] / occupied[fixed] * row + tail * _KERNEL + cells

    return min(range(max(fixed, 1), depth + 1), key=cost)
