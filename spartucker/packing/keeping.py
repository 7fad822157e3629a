"""Keep the best entries of a ranking, to a number of bytes or to an error."""

from typing import NamedTuple

import numpy as np

from spartucker.packing.blocks import Listed, stored_bytes
from spartucker.packing.exact import Style, encode_stretches, encode_tensor
from spartucker.packing.ordering import Order, best_order
from spartucker.packing.ranking import Ranking
from spartucker.packing.stretches import Coding, stretches
from spartucker.tensors.sparse import SparseTensor

# Up to so many entries are sorted anew, and coded again and again.
_FEW = 1 << 21
_SAMPLED_STRETCHES = 12


class Keeper(NamedTuple):
    """Codes some of a tensor's entries."""

    tensor: SparseTensor
    style: Style
    coding: Coding
    ranking: Ranking

    def blocks(self, count: int, order: Order | None = None) -> tuple[list[Listed], Order]:
        """The best `count` entries, and the order of modes that suits them."""
        kept = self.ranking.best(count)
        if order is None:
            order = best_order(kept, self.coding) if count <= _FEW else kept.layout
        if count and order != kept.layout:
            kept = kept.arranged(order)
        return encode_tensor(kept, self.style, self.coding), order

    def rate(self, count: int) -> float:
        """The bytes for each estimated bit of the best `count` entries, from some stretches."""
        total = len(stretches(self.tensor))
        among = None if count <= _FEW // 4 else spread(total)
        kept = self.ranking.best(count := max(count, min(64, self.tensor.entry_count)), among)
        coded = encode_stretches(stretches(kept), kept.layout, self.style, self.coding)
        each = (sum(block.nbytes for block in coded) + 1) / (kept.entry_count + 1)
        return each * count / self.ranking.curve.bits_of(count)

    def within(self, size: int, rate: float) -> tuple[int, list[Listed]]:
        """As many entries as fit, or nearly, given a guess at the `rate`."""
        curve, total = self.ranking.curve, self.tensor.entry_count
        count, order = curve.count_at(size / rate), None
        if count > _FEW:
            rate = self.rate(count)
        slack, trials = (0.012, 2) if count > _FEW // 4 else (0.002, 7)
        best: tuple[int, list[Listed]] = 0, []
        fitting, over = (0.0, 0), None  # bits and bytes
        bits = size * (1 - slack / 2) / rate
        while (count := curve.count_at(bits)) > best[0]:
            blocks, order = self.blocks(count, order)
            point, trials = (curve.bits_of(count), stored_bytes(blocks)), trials - 1
            if point[1] <= size:
                best, fitting = (count, blocks), point
                if count == total or point[1] >= size * (1 - slack):
                    break
            else:
                over = point
            if best[0] and trials <= (0 if fitting[1] > 0.95 * size else -5):
                break
            aim = size * max(1 - slack * 2.0 ** max(-trials, -1), 0)
            low, high = (fitting, over) if over else ((0.0, 0), fitting)
            bits = low[0] + (aim - low[1]) * (high[0] - low[0]) / (high[1] - low[1])
            if over:
                bits = min(bits, curve.bits_of(curve.count_at(over[0]) - 1))
        return best


def spread(total: int) -> list[int]:
    """The numbers of a few evenly spaced stretches."""
    count = min(total, _SAMPLED_STRETCHES)
    return ((np.arange(count) + 0.5) * total / count).astype(int).tolist()
