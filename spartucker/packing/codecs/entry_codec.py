"""What every codec of entries offers. `entries.py` has the table of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from spartucker.packing.codecs import mixing
from spartucker.packing.codecs.fibres import Fibres
from spartucker.packing.codecs.values import decode_values, encode_values
from spartucker.packing.container.blocks import EncodedBlock
from spartucker.packing.container.wire import Cursor
from spartucker.tensors.source import Entries

_COUNTED_INDICES = 1 << 16  # Those of a longer mode share their counts, which bounds the memory.


class BlockBounds(NamedTuple):
    """Where a block's entries lie. The vectors are in the block's own order of the modes."""

    size: int
    order: tuple[int, ...]
    first: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @property
    def metadata(self) -> tuple[int, ...]:
        """As the index has it."""
        ends = np.concatenate([self.first, self.lowest, self.highest])
        return (self.size, *self.order, *ends.tolist())


@dataclass
class PlainBlock:
    """Distinct, sorted entries that are to be encoded, and what several codecs make of them."""

    coords: np.ndarray
    values: np.ndarray
    bounds: BlockBounds
    may_mix: bool

    @cached_property
    def encoded_values(self) -> bytes:
        """The values alone, for a codec that has no model of its own for them."""
        mixer = partial(mixing.code_values, self.coords) if self.may_mix else None
        return encode_values(self.values, mixer)


class Sample(NamedTuple):
    """Fibres that repeat no earlier one, to fit parameters to."""

    held: Fibres
    streamed: Callable[[], Iterable[Fibres]]  # a larger sample, in batches
    total: float  # about how many entries all such fibres have
    size: int  # Every leaf is below it.
    favours_speed: bool = False  # A few more bytes are worth faster decoding.


def with_values(cursor: Cursor, coords: np.ndarray) -> Entries:
    """Read the `encoded_values` of some decoded indices."""
    return Entries(coords, decode_values(cursor, len(coords), partial(mixing.code_values, coords)))


class EntryCodec(ABC):
    """One way to encode a block of entries. It has no state."""

    is_mixing = False  # Context mixing works bit by bit, and takes microseconds an entry.
    most_indices = 0  # the longest last mode that it fits parameters for, if it has any

    def fit(self, sample: Sample) -> bytes:
        """Parameters for all of a tensor's blocks."""
        raise NotImplementedError

    @abstractmethod
    def encode(self, block: PlainBlock, parameters: EncodedBlock | None) -> bytes | None:
        """The code of a block, or None if this codec cannot hold it."""

    @abstractmethod
    def decode(
        self, cursor: Cursor, bounds: BlockBounds, parameters: EncodedBlock | None
    ) -> Entries:
        """The entries that `encode` was given. The caller checks them against their checksum."""

    def slice_sums(self, cursor: Cursor, bounds: BlockBounds) -> Entries | None:
        """The sums by the first column, if the code has them apart from the entries."""
        return None

    def estimate_bits(
        self, coords: np.ndarray, squares: np.ndarray, sizes: Sequence[int]
    ) -> np.ndarray:
        """About what each entry's indices cost, if those at least as large are kept with it.

        An entry pays for its place among its fibre's, and shares the cost of the fibre's key.
        `squares` are the squared values, in float32 and above zero.
        """
        opens = np.zeros(len(coords), bool)
        opens[0] = True
        firsts, key_bits = np.zeros(1, np.intp), np.zeros(1, np.float32)
        for level, size in enumerate(sizes[:-1]):
            opens[1:] |= coords[1:, level] != coords[:-1, level]
            nodes = np.flatnonzero(opens)
            counts = np.diff(np.searchsorted(nodes, firsts), append=len(nodes))
            # The first level is cut by the segment, and costs next to nothing.
            own = _choice_bits(size / counts) if level else 2
            firsts, key_bits = nodes, np.repeat(own + key_bits / counts, counts)
        lengths = np.diff(firsts, append=len(coords))
        # A fibre has at most this many entries that are as large as this one.
        peers = np.repeat(np.add.reduceat(squares, firsts), lengths) / squares
        np.minimum(peers, np.repeat(lengths.astype(np.float32), lengths), out=peers)
        shared = np.repeat(key_bits.astype(np.float32), lengths) / peers
        return _choice_bits(self.rarity(coords[:, -1], sizes[-1]) / peers) + shared

    def rarity(self, leaves: np.ndarray, size: int) -> np.ndarray:
        """One over the probability that the codec gives each index of the last mode."""
        leaves = leaves % _COUNTED_INDICES
        return (len(leaves) / np.bincount(leaves).clip(1)).astype(np.float32)[leaves]


def _choice_bits(room: np.ndarray) -> np.ndarray:
    """The cost of one entry in every `room` cells.

    A geometric gap has an entropy of log2(e · room − e / 2), but for terms in 1 / room. The floor
    is for a full fibre, which still costs a little.
    """
    return np.log2(np.maximum(2.7 * room - 1.5, 1.2))
