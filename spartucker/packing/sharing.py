"""Share bytes between a rounded model and entries that are kept exactly."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from spartucker.packing.blocks import Listed, shelved, stored_bytes
from spartucker.packing.exact import Style, encode_stretches, encode_tensor
from spartucker.packing.keeping import Keeper, spread
from spartucker.packing.measuring import Unlisted
from spartucker.packing.model import Originals, encode_model
from spartucker.packing.ordering import best_order
from spartucker.packing.quantised import Quantised
from spartucker.packing.ranking import Ranking
from spartucker.packing.rounding import Rounder
from spartucker.packing.search import Choice, Goal, Search, has_zeros
from spartucker.packing.stretches import Coding, Stretch, stretches
from spartucker.packing.values import encode_values
from spartucker.packing.worth import Judge
from spartucker.runtime.tape import Tape
from spartucker.tensors.decomposition import Decomposition, Error
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tensor import Tensor

# A result that sits on its error must not be carried over it by the order of a sum.
_MARGIN = 1e-9
_UNSEEN = 1e-150  # Squares vanish below this error.
_RETRIES = 4
_MISJUDGED = 1.25  # A rate that is off by this factor is worth another search.


class Packing(NamedTuple):
    """Blocks, with the errors of all of them and of the model alone."""

    blocks: list[Listed]
    error: Error
    model_error: Error | None = None
    rate: float | None = None  # the bytes that its entries took for an estimated bit


class Sharing:
    """One tensor, sorted as its exact copy is, for any number of goals."""

    def __init__(self, tensor: SparseTensor, originals: Originals) -> None:
        """The tensor is used up."""
        self._job, self._style = tensor.job, Style.for_source(tensor, originals)
        self._job.phase("ordering")
        self.tensor = tensor.arranged(best_order(tensor, Coding.of(tensor)))
        if self.tensor is not tensor:
            tensor.parts.clear()

    @cached_property
    def exact(self) -> Packing:
        """Every entry."""
        self._job.phase("coding")
        return Packing(encode_tensor(self.tensor, self._style, Coding.of(self.tensor)), Error(0.0))

    def may_reach(self, size: int) -> bool:
        """Whether the exact copy may take so few bytes, as far as some stretches tell."""
        cut, style = stretches(self.tensor), self._style._replace(mixed=False)
        if len(sample := [cut[at] for at in spread(len(cut))]) < 2:
            return True
        coded = encode_stretches(sample, self.tensor.layout, style, Coding.of(self.tensor))
        estimate = sum(block.nbytes for block in coded) * len(cut) / len(sample)
        return size > estimate * (0.4 if self._style.mixed else 0.75)

    def search(
        self, ranks: Sequence[int], fit: Callable[[int], Rounder | None], is_slow: bool
    ) -> Search:
        """Trials of the models of some ranks."""
        coding = Coding.of(self.tensor)
        return Search(self.tensor, self._judge, coding, self._style.originals, ranks, fit, is_slow)

    def meet(self, goal: Goal, search: Search) -> Packing:
        """The better of entries alone, and of the best model with entries."""
        rate = self._rate(goal)
        plain = goal.cost(0, 0, self._plain.ranking.curve, rate)
        choice = search.best(goal, self._plain.ranking.curve, rate)
        # The estimates are good to a few percent. A small tensor can afford to try both.
        doubt = 0.06 if self._style.mixed else 0.0
        found: list[Packing] = []
        if choice is not None and choice.cost[1] < plain[1] * (1 + doubt):
            found += filter(None, [self._with_model(goal, choice, rate)])
        is_close = choice is not None and choice.cost[1] > plain[1] * (1 - doubt)
        # What a model misses may be dearer to code than the tensor's largest entries are.
        paid = (found[0].rate if found and self._style.mixed else None) or rate
        if is_misjudged := max(paid / rate, rate / paid) > _MISJUDGED:
            other = search.best(goal, self._plain.ranking.curve, paid)
            if other and choice and (other.rounder, other.step) != (choice.rounder, choice.step):
                found += filter(None, [self._with_model(goal, other, paid)])
        if not found or is_close or is_misjudged:
            self._job.phase("coding")
            found += filter(None, [self._filled(goal, self._plain, rate, [], None)])
        return better(goal, found)

    def fill(
        self, goal: Goal, form: Decomposition | None = None, model: Packing | None = None
    ) -> Packing | None:
        """The entries for a given model or none. None if the model puts the goal out of reach."""
        if not self.tensor.parts:
            return model or self.exact
        if model is None:
            return self._filled(goal, self._plain, self._rate(goal), [], None)
        return self._filled(goal, self._keeper(form), self._rate(goal), model.blocks, model.error)

    def estimate(self, size: int, search: Search) -> tuple[float, bool]:
        """About the least error in so many bytes, and whether that takes a model."""
        goal, curve = Goal(size), self._plain.ranking.curve
        rate = self._rate(goal)
        plain, choice = goal.cost(0, 0, curve, rate), search.best(goal, curve, rate, finest=4)
        best = plain if choice is None else min(plain, choice.cost)
        return math.sqrt(best[1]), best < plain

    @cached_property
    def _judge(self) -> Judge:
        tensor, cut = self.tensor, stretches(self.tensor)
        sample = [cut[at] for at in spread(len(cut))[1::4] or [0]]
        bits = list(Coding.of(tensor).map(_value_bits, sample, len(tensor.shape)))
        sizes = [tensor.shape[mode] for mode in tensor.layout]
        facts = (tensor.scale, tensor.scaled_norm, sum(bits) / len(bits), self._style.mixed)
        return Judge(sizes, *facts, self._job.workspace)

    @cached_property
    def _plain(self) -> Keeper:
        return self._keeper(None)

    def _keeper(self, form: Decomposition | None) -> Keeper:
        self._job.phase("ranking")
        tensor, judge = self.tensor, self._judge
        coding = Coding.of(tensor)
        ranking = Ranking(tensor, judge if form is None else judge.under(form, tensor), coding)
        return Keeper(tensor, self._style, coding, ranking)

    def _rate(self, goal: Goal) -> float:
        """Bytes for an estimated bit, near the number of entries that the goal takes."""
        curve = self._plain.ranking.curve
        return self._plain.rate(curve.count_at(goal.bits(curve, 1 / 8)))

    def _with_model(self, goal: Goal, choice: Choice, rate: float) -> Packing | None:
        """Round, measure and fill. The step gives way if that shows the goal just out of reach."""
        step = choice.step
        for retry in range(_RETRIES):
            self._job.phase("rounding")
            if (found := choice.rounder.rounded(step, measure=True)) is None:
                break
            blocks = model_blocks(found[0], self._style.originals, self.tensor)
            if goal.size is None or stored_bytes(blocks) <= goal.size:
                keeper = self._keeper(found[0].form())
                self._job.phase("coding")
                if (packing := self._filled(goal, keeper, rate, blocks, found[1])) is not None:
                    return packing
            step *= 1.03 ** (2**retry * (-1 if goal.size is None else 1))
        return None

    def _filled(
        self, goal: Goal, keeper: Keeper, rate: float, blocks: list[Listed], model: Error | None
    ) -> Packing | None:
        """A model's blocks, if any, and the entries that the goal has room or need for."""
        ranking = keeper.ranking
        zeros = Unlisted()
        if model is not None and has_zeros(self.tensor):
            zeros = Unlisted.of(model, ranking.curve.lost[0])
        if goal.size is not None:
            count, kept = keeper.within(goal.size - stored_bytes(blocks), rate)
        elif (room := goal.squared * (1 - _MARGIN) - sum(zeros)) < 0:
            return None
        else:
            kept = keeper.blocks(count := ranking.count_for(room))[0]
        if model is not None and not count:
            return Packing(blocks, model, model)
        error = zeros.plus(math.sqrt(ranking.lost(count)))
        if error.value < _UNSEEN and count < self.tensor.entry_count:
            error = Error(_UNSEEN, True)
        paid = stored_bytes(kept) / ranking.curve.bits_of(count) if count else None
        return Packing(blocks + kept, error, model, paid)


def better(goal: Goal, found: Iterable[Packing]) -> Packing:
    """The one that serves a goal best."""
    if goal.size is None:
        return min(found, key=lambda each: stored_bytes(each.blocks))
    return min(found, key=lambda each: each.error.value)


def model_blocks(model: Quantised, originals: Originals, tensor: Tensor) -> list[Listed]:
    """Code a model of a tensor."""
    job = tensor.job
    return shelved(encode_model(model, originals, job.local), Tape(job.scratch.parent))


def _value_bits(stretch: Stretch, order: int) -> float:
    values = stretch.load(order).values
    return 8 * len(encode_values(values)) / len(values)
