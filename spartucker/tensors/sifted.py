"""Passes over only those fibres that need one, such as those that meet no zero row of a factor."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spartucker.linalg.tall import over_spans
from spartucker.runtime.arena import frame, temporary
from spartucker.tensors.fibres import SparseFibres
from spartucker_kernels.grouping import keep_fibres, mark_keys

# A factor is worth sifting by if at most this share of some evenly spaced rows is not zero.
_MOST_LIVE = 0.5
_PROBED_ROWS = 256

Sieve = Callable[[SparseFibres], np.ndarray]  # marks the fibres to keep


class Sifted(NamedTuple):
    """Some of the fibres of a block."""

    block: Any
    sieve: Sieve

    @property
    def cost(self) -> int:
        """The work of a pass over it, at most."""
        return self.block.cost

    def room_for_copy(self) -> SparseFibres:
        """Uninitialised temporaries that hold what `load` gives."""
        return self.block.room_for_copy()

    def load(self, scale: float = 1.0) -> SparseFibres:
        """The fibres times `scale`, as temporaries."""
        kept = self.room_for_copy()
        with frame():
            fibres = self.block.load(scale)
            return kept.first(keep_fibres(*fibres, self.sieve(fibres).view(np.uint8), *kept))


def live_sieve(factors: Sequence[np.ndarray | None]) -> Sieve | None:
    """The sieve for keys that meet no zero row in the factors of their modes, if it pays."""
    marks = {
        position: _live_rows(factor)
        for position, factor in enumerate(factors)
        if factor is not None
        and factor[:: len(factor) // _PROBED_ROWS + 1].any(axis=1).mean() <= _MOST_LIVE
    }
    return partial(_is_live, marks) if marks else None


def _live_rows(factor: np.ndarray) -> np.ndarray:
    ones = np.ones(factor.shape[1])
    parts = over_spans(lambda span: np.abs(factor[span]) @ ones != 0, factor)
    return np.concatenate(list(parts)).view(np.uint8)


def _is_live(marks: dict[int, np.ndarray], fibres: SparseFibres) -> np.ndarray:
    wanted = temporary(fibres.size, np.uint8)
    wanted[...] = 1
    for position, live in marks.items():
        mark_keys(fibres.keys, position, live, wanted)
    return wanted
