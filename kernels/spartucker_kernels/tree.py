"""The prefix tree of sorted keys, and the weights that join its top to the rows of a core."""

import numpy as np

from spartucker_kernels.compiler import (
    Coords,
    CoordsOut,
    Indices,
    IndicesOut,
    Integers,
    IntegersOut,
    Matrix,
    MatrixOut,
    Vector,
    VectorOut,
    kernel,
)
from spartucker_kernels.lanes import prefetch, zeros

_AHEAD = 8


@kernel
def grow_tree(
    keys: Coords,
    head: int,
    costs: Integers,
    allowance: int,
    tops: IndicesOut,
    starts: CoordsOut,
    indices: CoordsOut,
    counts: IntegersOut,
) -> int:
    """Build the tree of as many leading keys as the allowance pays for, and return how many.

    Level 0 has a node for each prefix of `head` indices, and `tops` is the first key under it.
    Each further level adds an index, down to a leaf for every key. Node n of level t has the
    children `starts[t, n]:starts[t, n + 1]`, whose last indices are in `indices[t]`. A node of
    level t costs `costs[t]`, and there are `counts[t]` of them.
    """
    depth = keys.shape[1]
    levels = depth - head
    counts[:] = 0
    taken = 0
    for key in range(len(keys)):
        if allowance <= 0:
            break
        shared = 0
        while key > 0 and shared < depth - 1 and keys[key, shared] == keys[key - 1, shared]:
            shared += 1
        for level in range(max(shared + 1 - head, 0), levels + 1):
            node = counts[level]
            if level == 0:
                tops[node] = key
            else:
                indices[level - 1, node] = keys[key, head + level - 1]
            if level < levels:
                starts[level, node] = counts[level + 1]
            counts[level] = node + 1
            allowance -= costs[level]
        taken += 1
    for level in range(levels):
        starts[level, counts[level]] = counts[level + 1]
    return taken


@kernel
def weigh(
    starts: Indices,
    firsts: Indices,
    indices: Indices,
    factor: Matrix,
    columns: Indices,
    weights: VectorOut,
) -> None:
    """Multiply the weight of node n and core row c by `factor[indices[n], columns[c]]`.

    The node's weights are `starts[n]:starts[n + 1]`, for the core rows from `firsts[n]` on.
    """
    for node in range(len(indices)):
        prefetch(factor, indices[min(node + _AHEAD, len(indices) - 1)], 0, zeros(24))
        row, start, first = indices[node], np.uint64(starts[node]), np.uint64(firsts[node])
        for at in range(np.uint64(starts[node + 1]) - start):
            weights[start + at] *= factor[row, columns[first + at]]


@kernel
def credit(
    starts: Indices,
    firsts: Indices,
    indices: Indices,
    factor: MatrixOut,
    columns: Indices,
    weights: Vector,
) -> None:
    """Add each weight to the entry of `factor` that `weigh` would multiply it by."""
    for node in range(len(indices)):
        prefetch(factor, indices[min(node + _AHEAD, len(indices) - 1)], 0, zeros(24))
        row, start, first = indices[node], np.uint64(starts[node]), np.uint64(firsts[node])
        for at in range(np.uint64(starts[node + 1]) - start):
            factor[row, columns[first + at]] += weights[start + at]
