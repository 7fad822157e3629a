"""Find the rank and the step at which a model and entries together serve a goal best.

At the optimum a byte buys the same everywhere. Each trial rounds and codes a model, and judges the
entries that would go with it on a sample.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spartucker.packing.model import Originals, estimate_bytes
from spartucker.packing.rounding import FINEST, Rounder
from spartucker.packing.stretches import Coding, Stretch, stretches
from spartucker.packing.worth import Curve, Judge, Tally, grade
from spartucker.tensors.source import Entries
from spartucker.tensors.sparse import SparseTensor

_SAMPLE = 1 << 16
_NOTCHES = 8  # Steps are tried at so many an octave.
_MOST_TRIALS = 14
# A higher rank is tried while the last one gained this share of the cost, or while the weaker half
# of its components takes this share off the model's squared error.
_WORTH_GROWING, _STILL_FALLING = 0.002, 0.25
_ALWAYS_TRIED = 16

Cost = tuple[float, float]  # by how much the goal is missed, then the error or the bytes


class Goal(NamedTuple):
    """The least error in `size` bytes, or if that is None the fewest bytes at a squared error."""

    size: int | None
    squared: float = 0.0

    def cost(self, model_bytes: float, floor: float, curve: Curve, rate: float) -> Cost:
        """With a model that leaves `floor` in the tensor's zeros, and the best entries."""
        if self.size is None:
            bits = curve.bits_for(self.squared - floor)
            return max(floor - self.squared, 0), model_bytes + rate * bits
        lost = curve.lost_at((self.size - model_bytes) / rate)
        return max(model_bytes - self.size, 0), floor + lost

    def bits(self, curve: Curve, rate: float) -> float:
        """The bits of entries that it takes with no model."""
        return curve.bits_for(self.squared) if self.size is None else self.size / rate


class Choice(NamedTuple):
    """A way to round a model, and an estimate of how well that does."""

    cost: Cost
    rounder: Rounder
    step: float


class Search:
    """The trials for one tensor. `fit` gives the model of each of the `ranks`, or None.

    With `is_slow`, fewer steps are tried, and a small gain is no reason for a higher rank.
    """

    def __init__(
        self,
        tensor: SparseTensor,
        judge: Judge,
        coding: Coding,
        originals: Originals,
        ranks: Sequence[int],
        fit: Callable[[int], Rounder | None],
        is_slow: bool,
    ) -> None:
        self._is_slow = is_slow
        self._tensor, self._judge, self._coding = tensor, judge, coding
        self._originals, self._ranks, self._fit = originals, ranks, fit
        self._sample: list[np.ndarray] = []
        self._tried: dict[tuple[int, int], tuple[float, float, Curve] | None] = {}

    def best(self, goal: Goal, plain: Curve, rate: float, *, finest: int = 1) -> Choice | None:
        """The best model, to so many notches of its step. `plain` is the curve without one."""
        best, step, last = None, None, None
        to_beat, finest = goal.cost(0, 0, plain, rate), max(finest, 1 + self._is_slow)
        for rank in self._ranks:
            if (rounder := self._fit(rank)) is None or rounder is last:
                break
            starts = [step] if step else self._starts(rounder, goal, plain, rate)
            found = self._descend(rounder, rank, starts, goal, rate, to_beat, finest)
            is_gain = found is not None and found.cost < (0, to_beat[1] * (1 - _WORTH_GROWING))
            if found is not None and not found.cost[0] and (best is None or found.cost < best.cost):
                best, to_beat = found, min(to_beat, found.cost)
            step, last = found.step if found and is_gain else None, rounder
            squared = rounder.error.value**2
            is_falling = squared < (1 - _STILL_FALLING) * (squared + rounder.weaker_half())
            is_cheap = not self._is_slow and (is_gain or rank < _ALWAYS_TRIED)
            if max(rounder.form.rank) < rank or not (is_falling or is_cheap):
                break
        return best

    def _starts(self, rounder: Rounder, goal: Goal, plain: Curve, rate: float) -> list[float]:
        """The step that the price of entries suggests, and that at which a model alone would do."""
        bits = goal.bits(plain, rate)
        price = (plain.lost_at(0.9 * bits) - plain.lost_at(1.1 * bits)) / (1.6 * bits * rate + 1)
        if (size := goal.size) is not None:
            alone = rounder.step_where(lambda step: rounder.bits(step) < 7 * size)
        else:
            room = goal.squared - rounder.error.value**2
            alone = rounder.step_where(
                lambda step: rounder.loss(step) > max(room, goal.squared / 8)
            )
        return [max(3 * math.sqrt(price), FINEST), alone]

    def _descend(
        self,
        rounder: Rounder,
        rank: int,
        starts: Sequence[float],
        goal: Goal,
        rate: float,
        to_beat: Cost,
        finest: int,
    ) -> Choice | None:
        """A pattern search over notches. Its stride doubles on a gain, and halves on none."""
        most = to_beat[1] if goal.size is None else goal.size
        costs: dict[int, Cost] = {}

        def cost(notch: int) -> Cost:
            step = 2 ** (notch / _NOTCHES)
            if notch not in costs:
                # Far too fine is told without rounding, and points the way to coarser steps.
                if step < FINEST or (rough := rounder.bits(step) / 8) > 4 * most + 256:
                    costs[notch] = (1e30 * (rough if step >= FINEST else 1e30), 0)
                elif (trial := self._trial(rounder, rank, notch)) is None:
                    costs[notch] = (math.inf, 0)
                else:
                    costs[notch] = goal.cost(*trial, rate)
            return costs[notch]

        at = min((finest * round(math.log2(step) * _NOTCHES / finest) for step in starts), key=cost)
        stride, way = _NOTCHES // 2, 1
        while stride >= finest and len(costs) < _MOST_TRIALS:
            better = (way for way in (way, -way) if cost(at + way * stride) < cost(at))
            if found := next(better, 0):
                at, way = at + found * stride, found
                stride *= 2 if stride >= _NOTCHES // 2 and at + way * stride not in costs else 1
            elif cost(at) > (0, 1.1 * to_beat[1]) and stride <= _NOTCHES // 2 and not cost(at)[0]:
                break
            else:
                stride //= 2
        return Choice(cost(at), rounder, 2 ** (at / _NOTCHES)) if cost(at)[0] < 1e30 else None

    def _trial(self, rounder: Rounder, rank: int, notch: int) -> tuple[float, float, Curve] | None:
        """A rounded model's bytes, its error in the zeros, and the curve of the entries."""
        if (rank, notch) not in self._tried:
            self._tried[rank, notch] = None
            if (found := rounder.rounded(2 ** (notch / _NOTCHES), measure=False)) is not None:
                tensor, (model, error) = self._tensor, found
                size = estimate_bytes(model, self._originals, tensor.job.local)
                judge = self._judge.under(model.form(), tensor)
                parts = list(self._parts())
                gains = np.concatenate(list(tensor.job.local.map(judge.gains, parts)))
                _, _, bits, weights = self._sample
                curve = Tally.of(grade(gains, bits), gains * weights, bits * weights).curve()
                floor = error.value**2 - curve.lost[0]
                if curve.lost[0] and (floor < 0 or not has_zeros(tensor)):
                    floor, curve = (
                        0,
                        curve._replace(lost=curve.lost * error.value**2 / curve.lost[0]),
                    )
                self._tried[rank, notch] = size, floor, curve
        return self._tried[rank, notch]

    def _parts(self) -> Iterator[Entries]:
        if not self._sample:
            share = _SAMPLE / 2 / self._tensor.entry_count
            drawn = self._coding.map(_draw, stretches(self._tensor), self._judge, share)
            self._sample = [np.concatenate(each) for each in zip(*drawn, strict=True)]
        coords, values = self._sample[:2]
        for start in range(0, len(values), step := _SAMPLE // 4):
            yield Entries(coords[start : start + step], values[start : start + step])


def has_zeros(tensor: SparseTensor) -> bool:
    """Whether there are cells that no kept entry can repair."""
    return tensor.entry_count < math.prod(tensor.shape)


def _draw(stretch: Stretch, judge: Judge, share: float) -> tuple[np.ndarray, ...]:
    """Entries with their bits and weights. Half are drawn evenly, and half by their squares."""
    coords, values = entries = stretch.load(len(judge.sizes))
    chances = (share + judge.gains(entries) * (_SAMPLE / 2)).clip(max=1)
    drawn = np.flatnonzero(np.random.default_rng(stretch.number).random(len(values)) < chances)
    return coords[drawn], values[drawn], judge.bits(entries)[drawn], 1 / chances[drawn]
