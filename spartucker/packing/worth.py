"""What keeping an entry gains and costs. Gains are squared errors over the tensor's square."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spartucker.linalg.padding import padded
from spartucker.linalg.tall import rows_at
from spartucker.runtime.arena import frame
from spartucker.tensors.contraction import CORE_SHARE
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.grouping import group
from spartucker.tensors.model import CoreRows, Demand, core_rows, make_model, most_prefixes
from spartucker.tensors.source import Entries
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tree import trees
from spartucker_kernels import products

# Gain for a bit is graded in so many grades an octave, which rounding errors rarely change.
GRADES, _PER_OCTAVE, _TOP_OCTAVE = 1 << 14, 128, 8
_LONG_BATCH = 1 << 14
_ROWS = 1 << 16


class Judge(NamedTuple):
    """What a task needs to weigh entries whose columns are in the order of the layout."""

    sizes: Sequence[int]
    scale: float
    norm: float  # scaled
    value_bits: float
    mixed: bool
    workspace: int
    core: CoreRows | None = None
    factors: Sequence[Any] = ()

    def under(self, form: Decomposition, tensor: SparseTensor) -> "Judge":
        """The same, with a model of the tensor."""
        demand = Demand(
            most_prefixes(self.sizes, tensor.fibre_count), tensor.job.room // CORE_SHARE
        )
        core = core_rows(form.core, tensor.layout, 0, demand, tensor.scale)
        return self._replace(core=core, factors=[form.factors[mode] for mode in tensor.layout])

    def gains(self, entries: Entries) -> np.ndarray:
        """(x − model)² for sorted entries."""
        coords, values = entries
        misses = np.multiply(values, -self.scale).reshape(-1, 1)
        if self.core is not None and len(values):
            is_short = all(
                isinstance(each, np.ndarray) and len(each) <= _ROWS for each in self.factors
            )
            for start in range(0, len(values), step := len(values) if is_short else _LONG_BATCH):
                with frame():
                    self._add_model(
                        coords[start : start + step], misses[start : start + step], is_short
                    )
        misses /= self.norm
        return np.square(misses, out=misses).reshape(-1)

    def bits(self, entries: Entries) -> np.ndarray:
        """An estimate of each entry's cost, if those at least as large are kept with it.

        An entry pays for its place among its fibre's, and shares the cost of the fibre's key.
        """
        coords, values = entries
        opens = np.zeros(len(values), bool)
        opens[0] = True
        firsts, key_bits = np.zeros(1, np.intp), np.zeros(1, np.float32)
        for level, size in enumerate(self.sizes[:-1]):
            opens[1:] |= coords[1:, level] != coords[:-1, level]
            nodes = np.flatnonzero(opens)
            counts = np.diff(np.searchsorted(nodes, firsts), append=len(nodes))
            # The first level is cut by the stretch, and costs next to nothing.
            own = _place_bits(size / counts) if level else 2
            firsts, key_bits = nodes, np.repeat(own + key_bits / counts, counts)
        lengths = np.diff(firsts, append=len(values))
        squares = np.square(values * self.scale / self.norm).astype(np.float32) + np.float32(1e-36)
        crowd = np.repeat(np.add.reduceat(squares, firsts), lengths) / squares
        np.minimum(crowd, np.repeat(lengths.astype(np.float32), lengths), out=crowd)
        room: Any = np.float32(self.sizes[-1])
        if self.mixed:  # That coder learns which rows are common.
            rows = coords[:, -1] % _ROWS
            room = (len(rows) / np.bincount(rows).clip(1)).astype(np.float32)[rows]
        shared = np.repeat(key_bits.astype(np.float32), lengths) / crowd
        return _place_bits(room / crowd) + shared + np.float32(self.value_bits)

    def _add_model(self, coords: np.ndarray, out: np.ndarray, is_short: bool) -> None:
        assert self.core is not None
        factors, levels = list(self.factors), range(len(self.sizes))
        if not is_short:
            coords = coords.copy()
            for level in levels:
                rows, coords[:, level] = np.unique(coords[:, level], return_inverse=True)
                factors[level] = rows_at(factors[level], rows)
        fibres, lead = group(coords, out, levels)[0], padded(factors[-1])
        for span, tree in trees(
            fibres.keys, make_model(self.core, factors, levels, self.workspace)
        ):
            starts = fibres.starts[span.start : span.stop + 1]
            products.pair(starts, fibres.rows, out, False, tree.down(), lead)


def grade(gains: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Grade 0 is the most gain for a bit."""
    octaves = np.log2((gains / bits).astype(np.float32) + np.float32(2.0**-122))
    return ((_TOP_OCTAVE - octaves) * _PER_OCTAVE).clip(0, GRADES - 1).astype(np.uint16)


class Tally(NamedTuple):
    """The count, gain and bits of each grade's entries."""

    counts: np.ndarray
    gains: np.ndarray
    bits: np.ndarray

    @classmethod
    def of(cls, grades: np.ndarray, gains: np.ndarray, bits: np.ndarray) -> "Tally":
        """Add up graded entries."""
        places = grades.astype(np.intp)
        return cls(*(np.bincount(places, each, GRADES) for each in (None, gains, bits)))

    def curve(self) -> "Curve":
        """What follows from keeping the best grades."""
        used = np.flatnonzero(self.counts)
        counts, bits = (np.append(0, np.cumsum(each[used])) for each in (self.counts, self.bits))
        return Curve(counts, bits, np.append(np.cumsum(self.gains[used][::-1])[::-1], 0))


class Curve(NamedTuple):
    """For ever more of the best entries: their count, their bits, and the gain of the rest."""

    counts: np.ndarray
    bits: np.ndarray
    lost: np.ndarray

    def bits_for(self, lost: float) -> float:
        """The bits that leave so much."""
        return float(np.interp(-lost, -self.lost, self.bits))

    def lost_at(self, bits: float) -> float:
        """What so many bits leave."""
        return float(np.interp(bits, self.bits, self.lost))

    def count_at(self, bits: float) -> int:
        """The entries that so many bits buy."""
        return int(np.interp(bits, self.bits, self.counts))

    def bits_of(self, count: int) -> float:
        """The bits of so many entries."""
        return float(np.interp(count, self.counts, self.bits))


def _place_bits(room: np.ndarray) -> np.ndarray:
    """The cost of being one of so many places, which is little where nearly all are taken."""
    return np.log2(np.maximum(2.7 * room - 1.5, 1.2))
