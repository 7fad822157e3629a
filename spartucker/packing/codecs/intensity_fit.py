"""Fit an intensity model to a sample of fibres. Every part is kept only if it pays for its bytes.

`scale` is the count of all entries over the sample's. Costs are in nats, for all entries.
"""

import math
from collections.abc import Iterable

import numpy as np

from spartucker.packing.codecs.entry_codec import Sample
from spartucker.packing.codecs.fibres import Fibres
from spartucker.packing.codecs.intensity_model import (
    MOST_PLACES,
    MOST_TERM,
    TOP_LEVEL,
    ClassScores,
    IntensityModel,
    Masses,
    ValueModel,
    Weights,
    to_shares,
)
from spartucker.packing.codecs.streams import encode_stream
from spartucker.packing.codecs.values import encode_values
from spartucker.packing.container.wire import varints
from spartucker_kernels import clustering, intensity, intensity_values
from spartucker_kernels.intensity_values import INTENSITIES, LOGARITHMS, NEIGHBOURS, ROOTS, SYMBOLS

_BYTE = 8 * math.log(2)
# These counts of classes are tried in turn, for as long as the last one saved this share.
_CLASSES, _WORTH_MORE = (8, 32, 64), 0.015
_MOST_CELLS = 1 << 21  # of the tables that a fit holds, at ten bytes each
_TABULATED = 1 << 19  # the entries that the tables of gaps and of values are fitted to
_REGRESSED = 1 << 14  # and those for the 43 terms that predict a value
_TABLE = 22 * _BYTE  # about what a table of gaps takes
# The rest were chosen on the benchmark's newsgroups, fb15k-237, codex-m and enron-people. A third
# more or less of any changes their bytes by about 1% at most.
_SWEEPS, _SETTLED = 3, 0.02  # the most sweeps, and the share of moves below which they end
_STRENGTH = 0.3  # of a class's prior, for each index
_DEVIATION = 7.0  # what a weight of a class's own is taken to cost
_BIAS_STEP = 16
# A model of the values takes a fifth of the time of decoding. Where speed is favoured, it must save
# this share of the leaves' bytes, which is a judgement.
_WORTH_TIME = 0.03


def fit_model(sample: Sample) -> IntensityModel:
    """The weights, and then the tables that go with them."""
    size, some = sample.size, sample.held.thinned(_TABULATED)
    cost, (weights, switch) = _fit_weights(
        sample.held, sample.total / len(sample.held.leaves), size
    )
    if sample.total > len(sample.held.leaves) and weights.common.any():
        weights = _recounted(sample.streamed(), weights, switch, sample.total)
    scale = sample.total / len(some.leaves)
    masses, classes = Masses.of(weights), choose_classes(some, ClassScores.of(weights), switch)[0]
    contexts, lows, highs, own = masses.scaled_gaps(some, classes, len(some.leaves))
    tables, shares = _fit_gaps(contexts, lows, highs, scale)
    least_gain = sample.favours_speed * _WORTH_TIME * cost
    values = _fit_values(some, masses.rates(some.starts, classes), own, scale, size, least_gain)
    return IntensityModel(weights, switch, tables, shares, values)


def choose_classes(fibres: Fibres, scores: ClassScores, switch: int) -> tuple[np.ndarray, float]:
    """Each fibre's class, and what the leaves and the changes of class then cost."""
    count, width = len(fibres.starts) - 1, len(scores.log_totals)
    classes = np.empty(count, np.uint8)
    spare = np.empty(width, np.uint32), np.empty(width), np.empty(count, np.uint64)
    return classes, clustering.choose_classes(*fibres[:2], *scores, switch / 8, *spare, classes)


def encode_classes(classes: np.ndarray) -> bytes:
    """As runs: their count, their lengths less one, and their classes."""
    firsts = np.flatnonzero(np.diff(classes, prepend=np.int64(-1)))
    streams = np.diff(firsts, append=len(classes)) - 1, classes[firsts].astype(np.int64)
    return varints([len(firsts)]) + b"".join(map(encode_stream, streams))


def _fit_weights(sample: Fibres, scale: float, size: int) -> tuple[float, tuple[Weights, int]]:
    """The leaves' least cost, with the weights and the cost of a change of class that give it."""
    count = len(sample.starts) - 1
    popularity = np.bincount(sample.leaves, minlength=size) + _unseen(scale)
    # Given its leaves, a fibre has them in any order, which the classes' costs do not know.
    lengths = sample.lengths
    orders = float((lengths * np.log(lengths) - lengths + np.log(6.28 * lengths) / 2).sum())

    def cost(weights: Weights, switch: int) -> float:
        classes, leaves = choose_classes(sample, ClassScores.of(weights), switch)
        leaves -= np.count_nonzero(np.diff(classes)) * switch / 8 + orders
        coded = leaves + _BYTE * len(encode_classes(classes))
        return scale * coded + _BYTE * len(weights.encode())

    plain = _plain(_levels(popularity)), _plain(np.zeros(size, np.int64))
    least, _, best = min((cost(each, 0), at, (each, 0)) for at, each in enumerate(plain))
    for classes in _CLASSES:
        if (classes := min(classes, _MOST_CELLS // size, count // 8)) <= best[0].classes:
            break
        found = _fit_classes(sample, popularity, classes, scale)
        gain = 1 - (own := cost(*found)) / least
        if gain > 0:
            least, best = own, found
        if gain < _WORTH_MORE:
            break
    return least, best


def _fit_classes(
    sample: Fibres, popularity: np.ndarray, width: int, scale: float
) -> tuple[Weights, int]:
    """Cluster the fibres. Then round the weights, and sort the fibres by those once more."""
    size, total = len(popularity), scale * len(sample.leaves)
    strength = _STRENGTH * min(size, len(sample.leaves) / width)
    prior = popularity * (strength / popularity.sum())
    counts = np.repeat(prior.astype(np.float32), width)
    classes = np.full(len(sample.starts) - 1, clustering.UNASSIGNED, np.uint8)
    state = counts, np.log(counts), np.zeros(width), np.zeros(width), np.empty(width, np.float32)
    for _ in range(_SWEEPS):
        moves = clustering.sweep_classes(*sample[:2], prior, strength, classes, *state)
        if moves < _SETTLED * len(classes):
            break
    del state
    counts[:] = 0
    _count(sample, classes, width, counts)
    weights = _deviating(counts.reshape(size, width), scale)
    del counts
    changes = (np.count_nonzero(np.diff(classes)) + 1) / (len(classes) + 1)
    switch = round(8 * math.log(max((width - 1) * (1 - changes) / changes, 1)))
    return _recounted([sample], weights, switch, total), switch


def _recounted(batches: Iterable[Fibres], weights: Weights, switch: int, total: float) -> Weights:
    """A step of EM: the weights that suit the fibres which each class now gets."""
    scores, width, seen = ClassScores.of(weights), weights.classes, 0
    counts = np.zeros(len(weights.common) * width, np.float32)
    for fibres in batches:
        _count(fibres, choose_classes(fibres, scores, switch)[0], width, counts)
        seen += len(fibres.leaves)
    return _deviating(counts.reshape(-1, width), total / seen)


def _count(fibres: Fibres, classes: np.ndarray, width: int, counts: np.ndarray) -> None:
    clustering.count_leaves(fibres.starts, fibres.leaves, classes, width, counts)


def _deviating(counts: np.ndarray, scale: float) -> Weights:
    """Common weights, and a class's own where its column of counts differs surely from those."""
    (size, width), common = counts.shape, counts.sum(axis=1, dtype=np.float64) + _unseen(scale)
    if width == 1:
        return _plain(_levels(common))
    rates = (counts.sum(axis=0, dtype=np.float64) + 1) / common.sum()
    counts, steps = counts.reshape(-1), np.empty(counts.size, np.uint8)
    # In a sample, chance alone gains half a nat on average, and what is fitted to it loses as much.
    price = _DEVIATION / scale + 2 * (1 - 1 / scale)
    for _ in range(4):
        levels, by_index, by_class = _levels(common), np.zeros(2 * size), np.zeros(2 * width)
        common = common.min() * 2 ** (levels / 2)
        clustering.find_deviations(counts, common, rates, price, steps, by_index, by_class)
        rates = (by_class[:width] + 1) / (by_class[width:] + 1 / rates)
        common = (by_index[:size] + _unseen(scale)) / (by_index[size:] + 0.02 * rates.sum())
    steps = np.ascontiguousarray(steps.reshape(size, width).T).reshape(-1)
    cells = np.flatnonzero(steps != 128)
    own = levels[cells % size] + steps[cells] - 128
    levels = levels - (lowest := min(own.min(initial=0), 0))
    own = (own - lowest).clip(max=TOP_LEVEL)
    levels = levels.clip(max=TOP_LEVEL)
    return Weights(levels, width, cells, own - levels[cells % size])


def _plain(levels: np.ndarray) -> Weights:
    return Weights(levels, 1, levels[:0], levels[:0])


def _unseen(scale: float) -> float:
    """What is added to every count: next to nothing if the sample is all there is."""
    return 0.4 - 0.3 / scale


def _levels(weights: np.ndarray) -> np.ndarray:
    return np.rint(2 * np.log2(weights / weights.min())).astype(np.int64).clip(max=TOP_LEVEL)


def _fit_gaps(
    contexts: np.ndarray, lows: np.ndarray, highs: np.ndarray, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The table of each context, and the tables. Contexts with alike counts of leaves share one."""
    edges = (4 + np.arange(intensity.BINS + 1) % 4) * 2.0 ** (np.arange(intensity.BINS + 1) // 4)
    start = -np.diff((1 + (edges / 16 - 0.25) / 4) ** -4)  # Nearly exponential, with a heavy tail.
    counts = np.tile(start, (intensity.CONTEXTS, 1))
    for _ in range(4):
        shares, counts = counts + start, np.zeros_like(counts)
        intensity.count_gaps(contexts, lows, highs, shares, counts)
    pools = np.arange(intensity.CONTEXTS) // (intensity.HISTORIES * intensity.DENSITIES)
    pooled = counts.reshape(intensity.COUNTS, -1, intensity.BINS).sum(axis=1) + start
    gains = _cost(counts, pooled[pools]) - _cost(counts, counts)
    is_own = (gains - 12 * (1 - 1 / scale)) * scale > _TABLE
    keys = np.where(is_own, np.arange(intensity.CONTEXTS) + intensity.COUNTS, pools)
    used, tables = np.unique(keys, return_inverse=True)
    merged = np.zeros((len(used), intensity.BINS))
    np.add.at(merged, tables, counts)
    return tables.astype(np.uint8), to_shares(merged + 8 * start * (start > 0.03))


def _cost(counts: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Of each row of counts, under the proportions in that row of a model."""
    model = model + 1e-9
    return (counts * np.log(model.sum(axis=1, keepdims=True) / model)).sum(axis=1)


def _fit_values(
    fibres: Fibres,
    rates: np.ndarray,
    weights: np.ndarray,
    scale: float,
    size: int,
    least_gain: float,
) -> ValueModel | None:
    """None if the values are no short decimals, or a model does not save `least_gain`."""
    starts, leaves, values = fibres
    symbols, extras = np.empty(len(values), np.uint8), np.empty(len(values), np.uint32)
    fitting = (
        places
        for places in range(MOST_PLACES + 1)
        if intensity_values.to_symbols(values, float(10**places), symbols, extras)
    )
    if values.min() == values.max() or (places := next(fitting, None)) is None:
        return None

    def predicted(terms: np.ndarray, biases: np.ndarray) -> np.ndarray:
        out = np.empty(len(values), np.int64)
        intensity_values.predict_values(starts, rates, leaves, weights, symbols, biases, terms, out)
        return out

    def tabulated(terms: np.ndarray, biases: np.ndarray) -> tuple[float, ValueModel]:
        contexts = ROOTS[predicted(terms, biases).clip(0, len(ROOTS) - 1)].astype(np.intp)
        counts = np.bincount(
            contexts * SYMBOLS + symbols, minlength=(ROOTS[-1] + 1) * np.intp(SYMBOLS)
        )
        counts = counts.reshape(-1, SYMBOLS).astype(np.float64)
        model = ValueModel(places, terms, biases, to_shares(counts * (counts > 1) / 4))
        return scale * _cost(counts, counts).sum() + _BYTE * len(model.encode()), model

    # The prediction is linear in its terms, so a term alone gives the feature that it multiplies.
    none, rows = np.zeros(size, np.int64), slice(None, None, len(values) // _REGRESSED + 1)
    probes = np.zeros((1 + NEIGHBOURS, INTENSITIES + NEIGHBOURS), np.int64)
    probes[0, :INTENSITIES], probes[1:, INTENSITIES:] = range(INTENSITIES), 256 * np.eye(NEIGHBOURS)
    intensities, *recent = (predicted(each, none)[rows] for each in probes)
    features = np.column_stack([np.eye(INTENSITIES)[intensities], np.transpose(recent) / 256])
    # A rare intensity takes after its neighbours.
    smooth = np.diff(np.eye(INTENSITIES, INTENSITIES + NEIGHBOURS), axis=0)
    normal = features.T @ features + 4 * smooth.T @ smooth + 1e-6 * np.eye(features.shape[1])

    def regressed(targets: np.ndarray) -> np.ndarray:
        terms = np.linalg.solve(normal, features.T @ targets[rows])
        return np.rint(terms).clip(-MOST_TERM, MOST_TERM).astype(np.int64)

    logs = LOGARITHMS[symbols]
    choices = [tabulated(terms := regressed(logs), none)]
    # An index's mean miss is shrunk, since each step of a bias costs bits and may be chance.
    missed = np.bincount(leaves, logs - predicted(terms, none), size)
    misses = missed / (np.bincount(leaves, minlength=size) + 30) / _BIAS_STEP
    biases = _BIAS_STEP * np.rint(misses).astype(np.int64)
    choices.append(tabulated(regressed(logs - biases[leaves]), biases))
    cost, model = min(choices, key=lambda each: each[0])
    cost += scale * math.log(2) * intensity_values.EXTRA_BITS[symbols].sum()
    return model if cost + least_gain < scale * _BYTE * len(encode_values(values)) else None
