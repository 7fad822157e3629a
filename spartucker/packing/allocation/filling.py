"""Fill a goal with the best entries, beside a given model or none, and measure what comes of it."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from spartucker.packing.allocation.cost_model import EntryCostModel, Rounding
from spartucker.packing.allocation.goal import PER_OCTAVE, Goal
from spartucker.packing.allocation.ranking import Ranking
from spartucker.packing.allocation.sample import EntrySample
from spartucker.packing.allocation.search import Choice, Pricing, has_zeros
from spartucker.packing.allocation.selector import EntrySelector
from spartucker.packing.allocation.work import WorkBudget
from spartucker.packing.codecs.model import IndexMaps, encode_model
from spartucker.packing.codecs.values import encode_values
from spartucker.packing.container.blocks import BlockRef, spooled, stored_bytes
from spartucker.packing.encoder import EncoderConfig
from spartucker.packing.measuring import ErrorOnZeros, sum_of_cells
from spartucker.packing.quantising.model import QuantisedModel
from spartucker.packing.segments import BoundedExecutor, Segment, segments, spread
from spartucker.runtime.tape import Tape
from spartucker.tensors.decomposition import Decomposition, RelativeError
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tensor import Tensor

# A result that sits on its error must not be carried over it by the order of a sum.
_MARGIN = 1e-9
_UNSEEN = 1e-150  # Squares vanish below this error.
# A step that just misses its goal gives way by 3%, then twice as much each time. That covers an
# estimate that is 45% off.
_RETRIES, _GIVE_WAY = 4, 1.03
# Estimates are good to a few percent, so within this share a small tensor tries both ways.
_DOUBT = 0.06


class Allocation(NamedTuple):
    """Blocks, with the errors of all of them and of the model alone."""

    blocks: list[BlockRef]
    error: RelativeError
    model_error: RelativeError | None = None
    sum: float = 0.0  # of all cells
    max_error: float | None = None  # under a bound on each cell, in its unit
    rate: float | None = None  # the bytes that its entries took for an estimated bit
    rounded_bytes: float | None = None  # about what rounded entries would take, if that is known

    def value(self, goal: Goal) -> float:
        """As a `Cost` has it."""
        return stored_bytes(self.blocks) if goal.size is None else self.error.value**2


class Filler:
    """Ranks and encodes the entries of one sorted tensor. A goal that is missed gives no result."""

    def __init__(self, tensor: SparseTensor, config: EncoderConfig, budget: WorkBudget) -> None:
        self.tensor, self.config, self.budget = tensor, config, budget
        self.doubt = _DOUBT if config.may_mix else 0.0

    @cached_property
    def cost_model(self) -> EntryCostModel:
        """That of exact entries without a model."""
        tensor, cut = self.tensor, segments(self.tensor)
        sample = [cut[at] for at in spread(len(cut))[1::4] or [0]]
        bits = list(BoundedExecutor.of(tensor).map(_value_bits, sample, len(tensor.shape)))
        sizes = [tensor.shape[mode] for mode in tensor.layout]
        facts = (tensor.scale, tensor.scaled_norm, sum(bits) / len(bits), self.config.strongest)
        return EntryCostModel(sizes, *facts, tensor.job.workspace)

    @cached_property
    def sample(self) -> EntrySample:
        """The entries on which choices are judged."""
        self.budget.spend(self.budget.grading(0))
        return EntrySample.of(self.tensor, self.cost_model)

    @cached_property
    def plain(self) -> EntrySelector:
        """Exact entries without a model."""
        return self.selector(None)

    def selector(
        self, form: Decomposition | None, rounding: Rounding | None = None
    ) -> EntrySelector:
        """Rank the entries."""
        tensor, cost_model = self.tensor, self.cost_model._replace(rounding=rounding)
        tensor.job.phase("ranking")
        self.budget.spend(self.budget.grading(max(form.rank) if form else 0))
        executor = BoundedExecutor.of(tensor)
        ranking = Ranking(
            tensor, cost_model if form is None else cost_model.under(form, tensor), executor
        )
        return EntrySelector(tensor, self.config, executor, ranking, self.budget)

    def pricing(self, goal: Goal, plain: EntrySelector) -> Pricing:
        """With the bytes for an estimated bit, near the number of entries that the goal takes."""
        curve = plain.ranking.curve
        rate = plain.rate(curve.count_at(goal.bits(curve, 1 / 8)))
        return Pricing(goal, curve, rate, plain.ranking.rounding)

    def may_beat(self, pricing: Pricing, found: list[Allocation]) -> bool:
        """Whether entries alone may do better than what is found, if they are a little cheaper."""
        hoped = pricing._replace(rate=pricing.rate * (1 - 2 * self.doubt)).cost.value
        return all(hoped < each.value(pricing.goal) for each in found)

    def affords(self, pricing: Pricing, choice: Choice) -> bool:
        """Whether there is work left for a further result, with this model."""
        goal, plain, rate, _ = pricing
        encoding = self.plain.work(plain.count_at(goal.bits(plain, rate, choice.trial.size)))
        return self.affords_model(choice, encoding * (1 if goal.size is None else 3))

    def affords_model(self, choice: Choice, more: float = 0.0) -> bool:
        """Whether there is work left to round and measure this model, and for some more."""
        budget = self.budget
        return budget.left > budget.quantising(choice.rank) + 2 * budget.grading(choice.rank) + more

    def with_model(
        self, pricing: Pricing, choice: Choice, coarser: float = 0.0
    ) -> list[Allocation]:
        """Round, measure and fill. The step gives way if that shows the goal just out of reach.

        The step is so many levels `coarser` than the choice's.
        """
        step, size, budget = (
            choice.step * 2 ** (coarser / PER_OCTAVE),
            pricing.goal.size,
            self.budget,
        )
        for retry in range(_RETRIES):
            self.tensor.job.phase("rounding")
            budget.spend(budget.quantising(choice.rank) + budget.grading(choice.rank))
            if (found := choice.quantiser.quantised(step, measure=True)) is None:
                break
            form, error = found[0].form(), found[1]
            blocks = model_blocks(found[0], self.config.index_maps, self.tensor)
            if size is None or stored_bytes(blocks) <= size:
                model = Allocation(blocks, error, error, sum_of_cells(form))
                if filled := self.filled(pricing, self.selector(form, pricing.rounding), model):
                    return filled
            step *= _GIVE_WAY ** (2**retry * (-1 if size is None else 1))
        return []

    def filled(
        self,
        pricing: Pricing,
        selector: EntrySelector,
        model: Allocation | None = None,
        surplus: float = 0.0,
    ) -> list[Allocation]:
        """Any model, with the entries that the goal has room or need for.

        To an error, a share of the others that lower it is kept as a `surplus`.
        """
        self.tensor.job.phase("coding")
        goal, ranking, zeros = pricing.goal, selector.ranking, ErrorOnZeros()
        blocks, _, model_error, total = (model or Allocation([], RelativeError(1.0)))[:4]
        if model is not None and has_zeros(self.tensor):
            zeros = ErrorOnZeros.of(model.error, ranking.curve.lost[0])
        if goal.size is not None:
            count, kept = selector.within(goal.size - stored_bytes(blocks), pricing.rate)
        elif (needed := ranking.count_for(goal.squared * (1 - _MARGIN) - sum(zeros))) is None:
            return []
        else:
            count = needed + int(surplus * (ranking.curve.counts[-1] - needed))
            kept = selector.blocks(count)[0]
        if model is not None and not count:
            return [model]
        lost, shift = ranking.outcome(count)
        error = zeros.plus(math.sqrt(lost))
        if error.value < _UNSEEN and (count < self.tensor.entry_count or ranking.rounding):
            error = RelativeError(_UNSEEN, True)
        paid = stored_bytes(kept) / ranking.curve.bits_of(count) if count else None
        total += shift * self.tensor.moments.norm
        return [Allocation(blocks + kept, error, model_error, total, rate=paid)]


def better(goal: Goal, found: Iterable[Allocation]) -> Allocation:
    """The one that serves a goal best, and of equals the first."""
    return min(found, key=lambda each: each.value(goal))


def model_blocks(model: QuantisedModel, index_maps: IndexMaps, tensor: Tensor) -> list[BlockRef]:
    """Code a model of a tensor."""
    job = tensor.job
    return spooled(encode_model(model, index_maps, job.local), Tape(job.scratch.parent))


def _value_bits(segment: Segment, order: int) -> float:
    values = segment.load(order).values
    return 8 * len(encode_values(values)) / len(values)
