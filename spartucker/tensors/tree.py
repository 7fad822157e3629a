"""Multiply fibres with a Tucker form along the prefix tree of their keys.

Going *down*, a node's vector is the core times the factor rows of its prefix. Going *up*, it is
the node's part of the tensor times the factors of all later modes. Fibres with a common prefix
share that work, and nothing as large as I × r^(d−1) is formed.
"""

from collections.abc import Iterator

import numpy as np

from spartucker.runtime.arena import frame, temporary
from spartucker.tensors.model import Model
from spartucker_kernels import products
from spartucker_kernels import tree as kernels
from spartucker_kernels.sorting import locate


def trees(keys: np.ndarray, model: Model) -> Iterator[tuple[slice, "Tree"]]:
    """Cut the keys into spans whose trees fit the allowance. Each has a frame of its own."""
    start = 0
    while start < len(keys):
        with frame():
            tree = Tree(keys[start:], model)
            yield slice(start, start + tree.size), tree
            start += tree.size


class Tree:
    """The tree of the first `size` keys. Level 0 is the head, and the last level the fibres."""

    def __init__(self, keys: np.ndarray, model: Model) -> None:
        self._core, self._factors, allowance = model
        head = self._core.head
        self._widths = self._core.widths
        self._depth = len(self._widths) - 1
        costs = np.array(self._widths) + 2
        costs[0] += 2 * self._core.reach
        most = min(len(keys), allowance // int(costs[-1]) + 1)
        tops = temporary(most, np.uint32)
        self._starts = temporary((self._depth, most + 1), np.uint32)
        self._indices = temporary((self._depth, most), np.uint32)
        self._counts = np.empty(self._depth + 1, np.int64)
        self.size = kernels.grow_tree(
            keys[:most], head, costs, allowance, tops, self._starts, self._indices, self._counts
        )
        self._tops = np.ascontiguousarray(keys[tops[: self._counts[0]], :head].T)
        self._link()

    def down(self, level: int | None = None) -> np.ndarray:
        """The vectors of a level's nodes. For the fibres, they weigh the lead factor's columns."""
        vectors = temporary((len(self._firsts), self._widths[0]))
        weights = self._weights()
        if self._core.fixed:
            products.gather(self._bounds, self._rows, weights, False, self._core.matrix, vectors)
        else:
            np.matmul(weights.reshape(len(vectors), -1), self._core.matrix, out=vectors)
        for parent in range(self._depth if level is None else level):
            width = self._widths[parent + 1]
            children = temporary((self._counts[parent + 1], width))
            products.scatter(*self._edges(parent), vectors.reshape(-1, width), children)
            vectors = children
        return vectors

    def up(self, vectors: np.ndarray, level: int) -> np.ndarray:
        """The vectors of a level's nodes, given the fibres times the lead factor."""
        for parent in reversed(range(level, self._depth)):
            parents = temporary((self._counts[parent], self._widths[parent]))
            products.gather(*self._edges(parent), vectors, parents.reshape(-1, vectors.shape[1]))
            vectors = parents
        return vectors

    def add_core(self, vectors: np.ndarray, total: np.ndarray) -> None:
        """Add the fibres times all factors to the rows of a core."""
        tops, weights = self.up(vectors, 0), self._weights()
        if self._core.fixed:
            products.scatter(self._bounds, self._rows, weights, False, tops, total)
        else:
            total += np.matmul(weights.reshape(len(tops), -1).T, tops, out=temporary(total.shape))

    def add_correlation(self, position: int, vectors: np.ndarray, total: np.ndarray) -> None:
        """Add the derivative of ⟨fibres, model⟩ by the factor at one position of the key.

        For an uncompressed mode this is only its diagonal: each slice's own inner product.
        """
        core = self._core
        if position >= core.head:
            parent = position - core.head
            below = self.up(vectors, parent + 1)
            above = self.down(parent).reshape(-1, below.shape[1])
            starts, indices, _, lookup = self._edges(parent)
            products.pair(starts, indices, total, lookup, above, below)
            return
        tops = self.up(vectors, 0)
        if position < core.fixed:
            np.add.at(total[:, 0], self._tops[position], np.vecdot(tops, self.down(0)))
            return
        overlaps = temporary((self._bounds[-1], 1))
        if core.fixed:
            overlaps[...] = 0
            products.pair(self._bounds, self._rows, overlaps, False, tops, core.matrix)
        else:
            np.matmul(tops, core.matrix.T, out=overlaps.reshape(len(tops), -1))
        self._weigh(overlaps, skip=position)
        links = (self._bounds, self._firsts, self._tops[position])
        kernels.credit(*links, total, core.tuples[position], overlaps.reshape(-1))

    def _edges(self, parent: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        starts = self._starts[parent, : self._counts[parent] + 1]
        indices = self._indices[parent, : self._counts[parent + 1]]
        return starts, indices, self._factors[self._core.head + parent], True

    def _link(self) -> None:
        """Find the rows of the core that each head node meets: all, or those of its slice."""
        core, count = self._core, self._tops.shape[1]
        self._firsts = np.zeros(count, np.uint32)
        if not core.fixed:
            self._bounds = np.arange(count + 1, dtype=np.uint32) * np.uint32(core.reach)
            return
        stops = np.empty_like(self._firsts)
        wanted = np.ascontiguousarray(self._tops[: core.fixed].T)
        locate(core.slices, wanted, np.zeros_like(stops), self._firsts)
        locate(core.slices, wanted, np.ones_like(stops), stops)
        lengths = stops - self._firsts
        self._bounds = np.append(0, np.cumsum(lengths, dtype=np.int64)).astype(np.uint32)
        self._rows = np.repeat(self._firsts - self._bounds[:-1], lengths)
        self._rows += np.arange(len(self._rows), dtype=np.uint32)

    def _weights(self) -> np.ndarray:
        weights = temporary((self._bounds[-1], 1))
        weights[...] = 1
        self._weigh(weights)
        return weights

    def _weigh(self, weights: np.ndarray, skip: int | None = None) -> None:
        for position in range(self._core.fixed, self._core.head):
            if position != skip:
                links = (self._bounds, self._firsts, self._tops[position])
                columns = self._core.tuples[position]
                kernels.weigh(*links, self._factors[position], columns, weights.reshape(-1))
