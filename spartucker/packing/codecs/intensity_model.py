"""The parameters that the intensity codec's blocks share, and the tables that follow from them.

docs/format-intensity.md has the layout. All are small integers: a weight or a probability is stored
as its level, a logarithm.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spartucker.packing.codecs.fibres import Fibres
from spartucker.packing.codecs.streams import decode_stream, encode_stream
from spartucker.packing.container.wire import Cursor, checksum, require, varints
from spartucker.runtime.arena import pages
from spartucker_kernels import intensity, intensity_values
from spartucker_kernels.clustering import MOST_CLASSES

MOST_WEIGHTS = 1 << 22  # over all classes; their tables take 6 to 8 bytes each
TOP_LEVEL = 63  # of a weight, in half octaves
TOP_SHARE = 111  # the level of a probability, in quarter octaves; 0 stands for none
MOST_PLACES = 9
MOST_TERM = 1 << 16
# About 2^(level / 4), in a form that every machine computes alike.
_POWERS = np.array([(16, 19, 23, 27)[level % 4] << level // 4 for level in range(128)])
WEIGHTS = _POWERS[::2].copy()


class Weights(NamedTuple):
    """How popular each index is in each class of fibres."""

    common: np.ndarray  # each index's level
    classes: int
    cells: np.ndarray  # class × size + index, ascending, where a class has a level of its own
    deviations: np.ndarray  # by how much that differs

    def levels(self) -> np.ndarray:
        """A row for each class."""
        levels = np.tile(self.common.astype(np.uint8), (self.classes, 1))
        levels.reshape(-1)[self.cells] = (
            self.common[self.cells % len(self.common)] + self.deviations
        )
        return levels

    def encode(self) -> bytes:
        """Their part of the block."""
        streams = self.common, np.diff(self.cells, prepend=-1) - 1, self.deviations
        sizes = varints([len(self.common), self.classes, len(self.cells)])
        return sizes + b"".join(map(encode_stream, streams))

    @classmethod
    def decode(cls, cursor: Cursor) -> "Weights":
        """Read and check them."""
        size, classes, count = (cursor.number() for _ in range(3))
        is_possible = 0 < size * classes <= MOST_WEIGHTS and count <= size * classes
        require(is_possible and classes <= MOST_CLASSES, "it claims too many weights")
        common = _within(decode_stream(cursor, size), 0, TOP_LEVEL)
        gaps = _within(decode_stream(cursor, count), 0, MOST_WEIGHTS)
        cells = _within(np.cumsum(gaps + 1) - 1, 0, size * classes - 1)
        deviations = decode_stream(cursor, count)
        _within(common[cells % size] + deviations, 0, TOP_LEVEL)
        return cls(common, classes, cells, deviations)


class ClassScores(NamedTuple):
    """The classes' levels for each index in turn, and the logarithms of their total weights."""

    levels: np.ndarray
    log_totals: np.ndarray

    @classmethod
    def of(cls, weights: Weights) -> "ClassScores":
        """Build them."""
        levels = weights.levels()
        counts = np.array([np.bincount(own, minlength=TOP_LEVEL + 1) for own in levels])
        return cls(levels.T.ravel(), np.log((counts * (WEIGHTS / WEIGHTS[0])).sum(axis=1)))


class Masses(NamedTuple):
    """The running sums of each class's weights, and a guide from a sum back to its index."""

    sums: np.ndarray
    guides: np.ndarray
    shifts: np.ndarray

    @classmethod
    def of(cls, weights: Weights) -> "Masses":
        """Build them."""
        classes, size = weights.classes, len(weights.common)
        widths = size + 1 + intensity.WINDOW, size // 2 + 2
        # They are read at random, which is quicker in huge pages.
        both = pages(4 * classes * sum(widths)).view(np.uint32)
        sums, guides = (each.reshape(classes, -1) for each in np.split(both, [classes * widths[0]]))
        masses = cls(sums, guides, np.empty(classes, np.int64))
        intensity.sum_weights(weights.levels().reshape(-1), WEIGHTS, *masses)
        return masses

    def scaled_gaps(self, fibres: Fibres, classes: np.ndarray, lane: int) -> list[np.ndarray]:
        """Each leaf's context, the scaled gaps to its two ends, and its weight."""
        found = [np.empty(len(fibres.leaves), each) for each in ("u1", "i8", "i8", "u4")]
        intensity.scale_gaps(fibres.starts, classes, fibres.leaves, self.sums, lane, *found)
        return found

    def rates(self, starts: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """Each fibre's entries for a unit of weight, times 2³²."""
        return (np.diff(starts).astype(np.int64) << 32) // self.sums[classes, -1]


class ValueModel(NamedTuple):
    """For values that are integers over 10^places: what predicts them, and their tables."""

    places: int
    terms: np.ndarray
    biases: np.ndarray  # one for each index
    shares: np.ndarray  # the level of each symbol in each context

    def encode(self) -> bytes:
        """Its part of the block."""
        streams = encode_stream(self.terms) + encode_stream(self.biases)
        return varints([self.places]) + streams + encode_shares(self.shares)

    @classmethod
    def decode(cls, cursor: Cursor, size: int) -> "ValueModel":
        """Read and check it."""
        require((places := cursor.number()) <= MOST_PLACES, "its values have too many places")
        counts = intensity_values.INTENSITIES + intensity_values.NEIGHBOURS, size
        terms, biases = (_within(decode_stream(cursor, n), -MOST_TERM, MOST_TERM) for n in counts)
        shares = _decode_shares(cursor, intensity_values.CONTEXTS, intensity_values.SYMBOLS)
        return cls(places, terms, biases, shares)


@dataclass(frozen=True, eq=False)
class IntensityModel:
    """What a block of parameters holds."""

    weights: Weights
    switch: int  # what the encoder takes a change of class to cost, in eighths of a nat
    tables: np.ndarray  # the row of `gap_shares` for each context
    gap_shares: np.ndarray  # the level of each bin of scaled gaps
    values: ValueModel | None

    def encode(self) -> bytes:
        """The block's data."""
        code = self.weights.encode() + varints([self.switch, len(self.gap_shares)])
        code += encode_stream(self.tables.astype(np.int64)) + encode_shares(self.gap_shares)
        code += varints([self.values is not None]) + (self.values.encode() if self.values else b"")
        return code + checksum(code)

    @classmethod
    def decode(cls, data: bytes) -> "IntensityModel":
        """Read and check a block's data."""
        cursor = Cursor(data)
        weights, switch, count = Weights.decode(cursor), cursor.number(), cursor.number()
        require(0 < count <= intensity.CONTEXTS, "it claims too many tables")
        tables = _within(decode_stream(cursor, intensity.CONTEXTS), 0, count - 1).astype(np.uint8)
        shares = _decode_shares(cursor, count, intensity.BINS)
        require(shares.any(axis=1).all(), "a table of gaps is empty")
        has_values = cursor.choice("model of values", 2)
        values = ValueModel.decode(cursor, len(weights.common)) if has_values else None
        cursor.finish(data[:-4])
        return cls(weights, switch, tables, shares, values)

    @cached_property
    def masses(self) -> Masses:
        """The sums of the weights."""
        return Masses.of(self.weights)

    @cached_property
    def scores(self) -> ClassScores:
        """What the encoder chooses classes by."""
        return ClassScores.of(self.weights)

    @cached_property
    def gap_cdfs(self) -> np.ndarray:
        """For each table, the first slot of each bin."""
        return _cdfs(self.gap_shares, intensity.ESCAPE)

    @cached_property
    def gap_guides(self) -> np.ndarray:
        """For each table, the bin of evenly spaced slots."""
        shift = intensity.PRECISION - intensity.SLOT_GUIDE_BITS
        return _symbols_of_slots((self.gap_cdfs + (1 << shift) - 1) >> shift)

    @cached_property
    def value_cdfs(self) -> np.ndarray:
        """For each context, the first slot of each symbol."""
        assert self.values is not None
        shares = self.values.shares.copy()
        shares[:, 0] = shares[:, 0].clip(1)  # There is always room for an escape.
        return _cdfs(shares, 1 << intensity_values.PRECISION)

    @cached_property
    def value_slots(self) -> np.ndarray:
        """For each context, the symbol of each slot."""
        return _symbols_of_slots(self.value_cdfs)


def to_shares(counts: np.ndarray) -> np.ndarray:
    """The levels of rows of counts. A count that rounds to nothing gets none."""
    levels = np.rint(4 * np.log2(counts.clip(2.0**-8))) + 9
    levels -= (levels.max(axis=1, keepdims=True) - TOP_SHARE).clip(0)
    return levels.clip(0).astype(np.int64)


def encode_shares(shares: np.ndarray) -> bytes:
    """Each row's length without the zeros at its end, and the steps between every other level."""
    is_listed = np.logical_or.accumulate(shares[:, ::-1] > 0, axis=1)[:, ::-1]
    steps = shares.copy()
    steps[:, 2:] -= shares[:, :-2]  # The symbols of values alternate in sign.
    return encode_stream(is_listed.sum(axis=1)) + encode_stream(steps[is_listed])


def _decode_shares(cursor: Cursor, rows: int, width: int) -> np.ndarray:
    is_listed = np.arange(width) < _within(decode_stream(cursor, rows), 0, width)[:, None]
    steps = np.zeros((rows, width), np.int64)
    steps[is_listed] = decode_stream(cursor, int(is_listed.sum()))
    shares = steps.reshape(rows, -1, 2).cumsum(axis=1).reshape(rows, width)
    return _within(shares * is_listed, 0, TOP_SHARE)


def _cdfs(shares: np.ndarray, slots: int) -> np.ndarray:
    """One slot for each symbol that has a share, and the rest by their weights, rounded down."""
    is_used, weights = shares > 0, np.zeros((len(shares), shares.shape[1] + 1), np.int64)
    # Scaled to the largest, which keeps the products below 2⁶³.
    weights[:, 1:] = _POWERS[shares + TOP_SHARE - shares.max(axis=1, keepdims=True)] * is_used >> 4
    sums = weights.cumsum(axis=1)
    cdfs = sums * (slots - is_used.sum(axis=1, keepdims=True)) // sums[:, -1:]
    cdfs[:, 1:] += is_used.cumsum(axis=1)
    return cdfs.astype(np.uint32)


def _symbols_of_slots(cdfs: np.ndarray) -> np.ndarray:
    symbols = np.tile(np.arange(cdfs.shape[1] - 1).astype(np.uint8), len(cdfs))
    return np.repeat(symbols, np.diff(cdfs, axis=1).reshape(-1))


def _within(numbers: np.ndarray, least: int, most: int) -> np.ndarray:
    is_inside = least <= numbers.min(initial=least) and numbers.max(initial=most) <= most
    require(is_inside, "a parameter is out of range")
    return numbers
