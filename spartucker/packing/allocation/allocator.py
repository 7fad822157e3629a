"""Allocate bytes between a quantised model and kept entries."""

import math
from functools import cached_property

import numpy as np

from spartucker.options.method import Bound
from spartucker.packing.allocation.bounded import rounded_within
from spartucker.packing.allocation.filling import Allocation, Filler, better
from spartucker.packing.allocation.goal import Goal
from spartucker.packing.allocation.rounded import RoundedFiller
from spartucker.packing.allocation.search import OPTIMISM, Candidates, Choice, Pricing, Search
from spartucker.packing.allocation.selector import quantiser_blocks
from spartucker.packing.allocation.work import WorkBudget
from spartucker.packing.codecs.model import IndexMaps
from spartucker.packing.encoder import EncoderConfig, encode_segments, encode_tensor
from spartucker.packing.ordering import best_order
from spartucker.packing.segments import BoundedExecutor, segments, spread
from spartucker.tensors.decomposition import Decomposition, RelativeError
from spartucker.tensors.record import Encoding
from spartucker.tensors.sparse import SparseTensor

_WORTH_ROUNDING = 32  # bytes: more than the digits of a header can differ by
_BISECTIONS = 2  # of a level, which leaves 2% of a step
# Judgements: a rate that is off by this factor is worth another search, so many times at most.
_MISJUDGED, _REPRICINGS = 1.25, 2
# The share of the work that is left which a search may spend. The rest is for encoding its choice.
_SEARCH_SHARE = 0.8
# The least share of a sample's bytes under the fast codecs that an exact copy is taken to need.
# On the real tensors, mixing leaves 0.6 of them or more, and both figures keep a wide margin.
_LEAST_MIXED, _LEAST_FAST = 0.4, 0.75


class RateAllocator:
    """One tensor, sorted as its exact copy is, for any number of goals."""

    def __init__(
        self, tensor: SparseTensor, index_maps: IndexMaps, encoding: Encoding = Encoding()
    ) -> None:
        """The tensor is used up."""
        self._job, self._config = tensor.job, EncoderConfig.for_source(tensor, index_maps, encoding)
        self._job.phase("ordering")
        self.tensor = tensor.arranged(
            best_order(tensor, BoundedExecutor.of(tensor), encoding.first_mode)
        )
        if self.tensor is not tensor:
            tensor.parts.clear()
        self.budget = WorkBudget(self.tensor, encoding.effort)
        self.filler = Filler(self.tensor, self._config, self.budget)

    @cached_property
    def exact(self) -> Allocation:
        """Every entry."""
        self._job.phase("coding")
        self.budget.spend(self.budget.encoding(self.tensor.entry_count, self._config.may_mix))
        blocks = encode_tensor(self.tensor, self._config)
        return Allocation(blocks, RelativeError(0.0), sum=self.tensor.moments.sum)

    def within(self, bound: Bound, dtype: np.dtype, has_remainders: bool) -> Allocation:
        """Entries alone, rounded so that no cell of this type changes by more than a bound."""
        self._job.phase("rounding")
        tensor, config = self.tensor, self._config
        levels, quantiser, deviation = rounded_within(
            tensor, bound, dtype, config.may_mix, has_remainders
        )
        self._job.phase("coding")
        blocks = quantiser_blocks(quantiser, levels) + encode_tensor(levels, config)
        error = RelativeError(deviation.norm / (tensor.moments.norm or 1))
        if deviation.norm and not error.value:
            error = RelativeError(math.ulp(0), is_bound=True)
        return Allocation(
            blocks, error, None, tensor.moments.sum + deviation.sum, deviation.largest
        )

    def may_reach(self, size: int) -> bool:
        """Whether the exact copy may take so few bytes, as far as some segments tell."""
        cut, config = segments(self.tensor), self._config._replace(may_mix=False)
        if len(sample := [cut[at] for at in spread(len(cut))]) < 2:
            return True
        coded = encode_segments(sample, self.tensor.layout, config, BoundedExecutor.of(self.tensor))
        estimate = sum(block.nbytes for block in coded) * len(cut) / len(sample)
        return size > estimate * (_LEAST_MIXED if self._config.may_mix else _LEAST_FAST)

    def search(self, candidates: Candidates) -> Search:
        """Trials of some models."""
        filler, facts = self.filler, (self._config.index_maps, candidates, self.budget)
        return Search(self.tensor, filler.cost_model, lambda: filler.sample, *facts)

    def allocate(self, goal: Goal, search: Search, dtype: np.dtype, may_round: bool) -> Allocation:
        """The best of entries alone and of models with entries, for values of some type.

        Rounding is tried last, so it can only improve on the rest.
        """
        filler = self.filler
        pricing = filler.pricing(goal, filler.plain)
        choice = search.best(pricing, _SEARCH_SHARE)
        if choice is None or choice.cost.value * (1 + OPTIMISM) > pricing.cost.value:
            found = filler.filled(pricing, filler.plain)
            is_close = choice and choice.cost.value < found[0].value(goal) * (1 + filler.doubt)
            if choice and is_close and filler.affords(pricing, choice):
                found += filler.with_model(pricing, choice)
        else:
            found = self._with_best_model(pricing, search, choice)
            if filler.may_beat(pricing, found):
                found += filler.filled(pricing, filler.plain)
        best, rounder = better(goal, found), RoundedFiller(filler, dtype)
        if may_round:
            least = best.value(goal) - (_WORTH_ROUNDING if goal.size is None else 0)
            found = rounder.results(pricing, search)
            return better(goal, [best, *(each for each in found if each.value(goal) < least)])
        return best._replace(rounded_bytes=rounder.estimate_bytes(pricing, best))

    def fill(
        self,
        goal: Goal,
        rounded: np.dtype | None,
        form: Decomposition | None = None,
        model: Allocation | None = None,
    ) -> list[Allocation]:
        """The entries for a given model or none: exact, and perhaps `rounded` within a type.

        The list is empty if the model puts the goal out of reach.
        """
        if not self.tensor.parts:
            return [model or self.exact]
        filler = self.filler
        pricing = filler.pricing(goal, filler.plain)
        found = filler.filled(pricing, filler.selector(form) if form else filler.plain, model)
        if rounded is not None:
            found += RoundedFiller(filler, rounded).beside(pricing, form, model)
        return found

    def estimate(self, size: int, search: Search, share: float) -> tuple[float, bool]:
        """About the least error in so many bytes, and whether that takes a model."""
        pricing = self.filler.pricing(Goal(size), self.filler.plain)
        choice = search.best(pricing, share, finest=4)
        best = pricing.cost if choice is None else min(pricing.cost, choice.cost)
        return math.sqrt(best.value), best < pricing.cost

    def _with_best_model(
        self, pricing: Pricing, search: Search, choice: Choice
    ) -> list[Allocation]:
        """What a model misses may cost more than the largest entries do, which favours another."""
        filler = self.filler
        found = filler.with_model(pricing, choice)
        if found and found[0].rate is None and pricing.goal.size is None:
            return found + self._coarsened(pricing, choice)
        tried = [choice.trial]
        while found and self._config.may_mix and len(tried) <= _REPRICINGS:
            paid = found[-1].rate or pricing.rate
            if max(paid / pricing.rate, pricing.rate / paid) <= _MISJUDGED:
                break
            other = search.best_tried(pricing := pricing._replace(rate=paid), _SEARCH_SHARE / 2)
            if other is None or any(other.trial is each for each in tried):
                break
            is_needed = other.cost.value < found[0].value(pricing.goal) * (1 - filler.doubt)
            if not (is_needed or filler.affords(pricing, other)):
                break
            found += filler.with_model(pricing, other)
            tried.append(other.trial)
            if not filler.budget.left:
                break
        return found

    def _coarsened(self, pricing: Pricing, choice: Choice) -> list[Allocation]:
        """A model that needs no entries has error to spare, which a step between levels uses."""
        found, coarser = list[Allocation](), 0.5
        for turn in range(_BISECTIONS if self.filler.affords_model(choice) else 0):
            found += (own := self.filler.with_model(pricing, choice, coarser))
            coarser += 0.25 / 2**turn * (1 if own and own[0].rate is None else -1)
        return found
