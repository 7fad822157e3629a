"""The order of the modes in which a tensor's entries take the fewest bytes, chosen on samples.

The last two modes matter most. Each choice of them is judged on a sample of whole matrices over
those two, which keeps the crowded and the repeated fibres that the coders gain from.
"""

import itertools

import numpy as np

from spartucker.packing.codecs.entries import encode_entries
from spartucker.packing.segments import BoundedExecutor, Segment, segment_length, segments
from spartucker.runtime.arena import temporary
from spartucker.tensors.grouping import sort_positions
from spartucker.tensors.source import Entries
from spartucker.tensors.sparse import SparseTensor
from spartucker_kernels.coding import mark_samples

Order = tuple[int, ...]

_SAMPLE = 1 << 17
_SCOUTS = 1 << 15
_RUN = 500  # entries, whose hashes fit the first cache
_MOST_MODES = 5  # The longest so many are tried in the last two places.
_MOST_TRIALS = 24
# Sorting again must save a share of the bytes: a larger one where it more than doubles the time.
_WORTH_SORTING, _HUGE = (0.03, 0.1), 1 << 25


def best_order(tensor: SparseTensor, executor: BoundedExecutor, first: int | None = None) -> Order:
    """The modes, from the root of the prefix tree to its leaves. The `first` may be given."""
    layout, cut = tensor.layout, segments(tensor)
    head = () if first is None else (layout.index(first),)
    free = [at for at in range(len(layout)) if at not in head]
    own = (*head, *free)
    if tensor.entry_count < 16 or len(free) < 2:
        return tuple(layout[at] for at in own)
    longest = sorted(free, key=lambda at: -tensor.shape[layout[at]])[:_MOST_MODES]
    ends = list(dict.fromkeys([own[-2:], *itertools.permutations(longest, 2)]))
    orders = [(*(at for at in own if at not in pair), *pair) for pair in ends]
    is_whole = len(cut) == 1
    samples = _samples(cut, np.array(ends, np.uint32), len(own), executor)
    trials = zip(orders, samples, strict=True)
    costs = dict(zip(orders, executor.map(_cost, trials), strict=True))
    best = min(costs, key=costs.__getitem__)
    if is_whole:  # Only then does a sample show what the order of the first modes does.
        middles = itertools.islice(itertools.permutations(best[len(head) : -2]), 1, _MOST_TRIALS)
        others = [((*head, *middle, *best[-2:]), samples[0]) for middle in middles]
        costs |= zip((order for order, _ in others), executor.map(_cost, others), strict=True)
        best = min(costs, key=costs.__getitem__)
    elif costs[best] > (1 - _WORTH_SORTING[tensor.entry_count > _HUGE]) * costs[own]:
        best = own
    return tuple(layout[at] for at in best)


def _samples(
    cut: list[Segment], pairs: np.ndarray, order: int, executor: BoundedExecutor
) -> list[Entries]:
    """For each pair of columns, the entries of lowest score. A single segment is its own sample."""
    if len(cut) == 1:
        return list(executor.map(_whole, cut, order)) * len(pairs)
    total = cut[-1].first + cut[-1].size
    wanted = min(_SAMPLE, segment_length(order) * 2 // len(pairs))
    scores = np.vstack(list(executor.map(_scout, cut, order, pairs, max(total // _SCOUTS, 1))))
    limits = np.sort(scores, axis=0)[len(scores) * wanted // total].copy()
    found: list[list[Entries]] = [[] for _ in pairs]
    for parts in executor.map(_pick, cut, order, pairs, limits, wanted):
        for held, part in zip(found, parts, strict=True):
            if sum(len(each.values) for each in held) < 2 * wanted:
                held.append(part)
    return [Entries(*map(np.concatenate, zip(*held, strict=True))) for held in found]


def _whole(segment: Segment, order: int) -> Entries:
    return Entries(*(part.copy() for part in segment.load(order)))


def _marks(
    coords: np.ndarray, pairs: np.ndarray, limits: np.ndarray, out: np.ndarray
) -> np.ndarray:
    marks = temporary(len(coords), np.uint32)
    hashes = np.empty(_RUN * (coords.shape[1] + 1), np.uint64)
    mark_samples(coords, pairs, limits, hashes, marks, out.reshape(-1))
    return marks


def _scout(segment: Segment, order: int, pairs: np.ndarray, stride: int) -> np.ndarray:
    coords = np.ascontiguousarray(segment.load(order).coords[-segment.first % stride :: stride])
    scores = np.empty((len(coords), len(pairs)), np.uint64)
    _marks(coords, pairs, np.zeros(len(pairs), np.uint64), scores)
    return scores


def _pick(
    segment: Segment, order: int, pairs: np.ndarray, limits: np.ndarray, most: int
) -> list[Entries]:
    coords, values = segment.load(order)
    marks = _marks(coords, pairs, limits, np.empty(0, np.uint64))
    marked = np.flatnonzero(marks != 0)
    chosen = (marked[marks[marked] >> pair & 1 > 0][:most] for pair in range(len(pairs)))
    return [Entries(coords[each], values[each]) for each in chosen]


def _cost(trial: tuple[Order, Entries]) -> float:
    """Bytes for each entry."""
    order, (coords, values) = trial
    positions, mask = sort_positions(coords, order)
    ranked = (positions & np.uint64(mask)).astype(np.intp)
    entries = Entries(coords.take(ranked, axis=0).take(order, axis=1), values[ranked])
    return len(encode_entries(entries, order, may_mix=False).data) / len(values)
