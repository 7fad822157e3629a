"""A block of entries, sorted in some order of the modes.

    place: count, the order, and in that order the first entry, the lowest and the highest indices
    data:  coder, the indices less the lowest, the values, a checksum

TREE stores the prefix tree, level by level, as three streams: each parent's count of children less
one, its first child, and the gaps less one to its other children. TRIE is one mixed code.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spartucker.packing import mixing
from spartucker.packing.blocks import ENTRIES, MOST_NUMBERS, Coded, Listed
from spartucker.packing.streams import decode_stream, encode_stream
from spartucker.packing.values import decode_values, encode_values
from spartucker.packing.wire import Cursor, checksum, decoding, require, sized, varints
from spartucker.tensors.grouping import extremes
from spartucker.tensors.source import Entries

TREE, TRIE = range(2)


class Extent(NamedTuple):
    """Where a block's entries lie. The vectors are in the block's own order of the modes."""

    count: int  # type: ignore[assignment]
    order: tuple[int, ...]
    first: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, block: Coded | Listed, shape: Sequence[int]) -> "Extent":
        """Read and check a block's place."""
        with decoding(block.name):
            require(len(block.place) == 1 + 4 * len(shape), "its place does not suit the shape")
            order, first, lowest, highest = np.reshape(block.place[1:], (4, -1))
            require(sorted(order) == list(range(len(shape))), "its modes are in no order")
            is_inside = (lowest <= first) & (first <= highest) & (highest < np.take(shape, order))
            require(is_inside.all(), "its indices are outside the shape")
            require(0 < block.place[0] * len(shape) <= MOST_NUMBERS, "it claims too many entries")
        ends = (each.astype(np.uint32) for each in (first, lowest, highest))
        return cls(block.place[0], tuple(order.tolist()), *ends)

    def meets(self, other: "Extent") -> bool:
        """Whether a cell lies between the lowest and highest indices of both."""
        own, theirs = np.argsort(self.order), np.argsort(other.order)
        lowest = np.maximum(self.lowest[own], other.lowest[theirs])
        return bool((lowest <= np.minimum(self.highest[own], other.highest[theirs])).all())


def encode_entries(
    entries: Entries, order: Sequence[int], mixed: bool, kind: int = ENTRIES
) -> Coded:
    """Code distinct entries whose columns, and sorting, are in this order. `mixed` tries harder."""
    coords, values = entries
    lowest, highest = extremes(coords)
    place = (len(values), *order, *np.concatenate([coords[0], lowest, highest]).tolist())
    code = varints([TREE]) + _encode_tree(coords, lowest)
    if mixed and (trie := mixing.code_trie(coords - lowest, _widths(lowest, highest))):
        code = min(code, varints([TRIE]) + sized(trie), key=len)
    code += encode_values(values, partial(mixing.code_values, coords) if mixed else None)
    return Coded(kind, place, code + checksum(np.array(place, np.int64), coords, values))


def decode_entries(block: Coded, shape: Sequence[int]) -> Entries:
    """A block's entries, with their columns and sorting in the block's order."""
    count, order, first, lowest, highest = Extent.of(block, shape)
    cursor, coords = Cursor(block.data), np.zeros((count, len(order)), np.uint32)
    with decoding(block.name):
        if cursor.choice("coder", TRIE + 1) == TREE:
            _decode_tree(cursor, coords, highest - lowest)
        else:
            is_whole = mixing.code_trie(coords, _widths(lowest, highest), cursor.sized())
            require(is_whole and (coords <= highest - lowest).all(), "its trie is not whole")
        coords += lowest
        values = decode_values(cursor, count, partial(mixing.code_values, coords))
        cursor.finish(np.array(block.place, np.int64), coords, values)
        require((coords[0] == first).all(), "it does not start where the index says")
        require(block.kind != ENTRIES or values.all(), "it keeps a zero")
    return Entries(coords, values)


def in_modes(block: Coded, shape: Sequence[int]) -> Entries:
    """A block's entries, with a column for each mode in turn."""
    coords, values = decode_entries(block, shape)
    columns = np.argsort(block.place[1 : 1 + len(shape)])
    return Entries(coords.take(columns, axis=1), values)


def _widths(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    return np.array([int(span).bit_length() for span in highest - lowest])


def _encode_tree(coords: np.ndarray, lowest: np.ndarray) -> bytes:
    opens = np.zeros(len(coords), bool)  # the entries with which the level's parents begin
    opens[0] = True
    streams = []
    for level, column in enumerate(coords.T):
        is_first = opens.copy()
        opens[1:] |= column[1:] != column[:-1]
        if level < coords.shape[1] - 1:
            nodes = np.flatnonzero(opens)
            column, is_first = column[nodes], is_first[nodes]
        firsts, indices = np.flatnonzero(is_first), column.astype(np.int64)
        streams.append(encode_stream(np.diff(firsts, append=len(indices)) - 1))
        streams.append(encode_stream(indices[firsts] - lowest[level]))
        streams.append(encode_stream(np.diff(indices)[~is_first[1:]] - 1))
    return b"".join(streams)


def _decode_tree(cursor: Cursor, coords: np.ndarray, spans: np.ndarray) -> None:
    levels, parents = [], 1
    for span in spans.tolist():
        counts = _bounded(decode_stream(cursor, parents), len(coords)) + 1
        require((nodes := int(counts.sum())) <= len(coords), "its tree has too many nodes")
        firsts = np.cumsum(counts) - counts
        eldest = _bounded(decode_stream(cursor, parents), span)
        is_later, steps = np.ones(nodes, bool), np.zeros(nodes, np.int64)
        is_later[firsts] = False
        steps[is_later] = _bounded(decode_stream(cursor, nodes - parents), span) + 1
        # With each first child as a step from the last child before it, one running sum does all.
        youngest = _bounded(eldest + np.add.reduceat(steps, firsts), span)
        steps[firsts] = eldest - np.append(0, youngest[:-1])
        levels.append((firsts, np.cumsum(steps, out=steps).astype(np.uint32)))
        parents = nodes
    require(parents == len(coords), "its tree has too few leaves")
    leaves = None  # below each node of a level
    for level, (firsts, indices) in reversed(list(enumerate(levels))):
        coords[:, level] = indices if leaves is None else np.repeat(indices, leaves)
        leaves = (
            np.diff(firsts, append=parents) if leaves is None else np.add.reduceat(leaves, firsts)
        )


def _bounded(numbers: np.ndarray, most: int) -> np.ndarray:
    require(numbers.view(np.uint64).max(initial=0) <= most, "a number of its tree is out of range")
    return numbers
