"""All of a tensor's entries as blocks, in whichever codecs do best on some of them."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from spartucker.errors import InputError
from spartucker.packing.codecs.entries import CODECS, encode_entries
from spartucker.packing.codecs.entry_codec import EntryCodec, Sample
from spartucker.packing.codecs.fibres import Fibres
from spartucker.packing.codecs.model import IndexMaps
from spartucker.packing.container.blocks import CODEC_PARAMETERS, BlockRef, EncodedBlock, spooled
from spartucker.packing.segments import BoundedExecutor, Segment, segments, spread
from spartucker.runtime.tape import Tape
from spartucker.tensors.record import Encoding
from spartucker.tensors.source import Entries
from spartucker.tensors.sparse import SparseTensor
from spartucker_kernels import clustering, grouping, intensity, intensity_values, mixing, prefixes
from spartucker_kernels.compiler import Kernel

# With the normal effort, a source of more entries is not mixed: that takes 1 to 3 µs an entry.
_MIXED_ENTRIES = 1 << 21
# A small block is decoded in 2 to 4 ms. A large tensor gets the longer ones, for a shorter index.
_SMALL_BLOCKS, _LARGE_TENSOR = (1 << 16, 1 << 17), 1 << 22
# Up to the first count of segments, all are encoded in every way. Beyond it, the second count is.
_ALL_TRIED, _PROBES = 6, 4
# The share of the bytes that a way must save: one whose blocks are slow to read, and any other.
_WORTH_SLOW_READS, _WORTH_TRYING = 0.008, 0.002
_LEAST_FITTED = 1 << 10  # Parameters take some hundred bytes, which fewer entries never repay.
# A longer last mode gets parameters only if it has so many entries for each index, since fewer tell
# too little about it. Fitting then takes so many bytes for each.
_SHORT_MODE, _ENTRIES_FOR_AN_INDEX, _INDEX_BYTES = 1 << 18, 4, 56
_TABLE_BYTES = 1 << 24  # about the most that the tables of a short mode's parameters take
# Parameters are fitted to about so many entries, and refined on all of so many segments.
_SAMPLE, _SAMPLED_SEGMENTS = 1 << 20, 32


class EncoderConfig(NamedTuple):
    """How the entries of one source are coded."""

    effort: str
    first_mode: int | None
    may_mix: bool
    index_maps: IndexMaps
    shape: tuple[int, ...]  # in the indices that are stored

    @classmethod
    def for_source(
        cls, tensor: SparseTensor, index_maps: IndexMaps, encoding: Encoding = Encoding()
    ) -> "EncoderConfig":
        """With the normal effort, context mixing is for a small source, where it costs seconds."""
        effort, first_mode = encoding
        may_mix = effort == "best" or (effort == "normal" and tensor.entry_count <= _MIXED_ENTRIES)
        ends = {mode: int(each[-1]) + 1 for mode, each in index_maps.items() if len(each)}
        shape = tuple(ends.get(mode, size) for mode, size in enumerate(tensor.shape))
        return cls(effort, first_mode, may_mix, index_maps, shape)

    @property
    def strongest(self) -> EntryCodec:
        """The codec whose estimates stand for all that are tried."""
        return [codec for codec in CODECS if self.may_mix or not codec.is_mixing][-1]


class _Way(NamedTuple):
    """One way to encode a segment."""

    length: int | None  # of its blocks; None for one block, in which adaptive codecs learn most
    parameters: EncodedBlock | None = None


def slow_kernels(effort: str) -> list[Kernel]:
    """Those of the codecs that take longest to compile."""
    mixers = [] if effort == "fast" else [mixing.code_values, mixing.code_trie]
    coders = [intensity.encode_leaves, intensity_values.encode_symbols]
    coders += [intensity_values.predict_values, intensity.scale_gaps]
    # These are needed sooner, so they come in reverse: the run meets the other core halfway.
    fitters = [intensity.count_gaps, intensity.sum_weights, clustering.find_deviations]
    fitters += [clustering.sweep_classes, clustering.choose_classes, prefixes.find_repeats]
    return [*mixers, *coders, *fitters, grouping.take_entries]


def encode_tensor(tensor: SparseTensor, config: EncoderConfig) -> list[BlockRef]:
    """Code a tensor in its present layout."""
    blocks = encode_segments(segments(tensor), tensor.layout, config, BoundedExecutor.of(tensor))
    return spooled(blocks, Tape(tensor.job.scratch.parent))


def encode_segments(
    cut: Sequence[Segment], layout: Sequence[int], config: EncoderConfig, executor: BoundedExecutor
) -> Iterator[EncodedBlock]:
    """The blocks of some segments, after any parameters that they share."""
    total = sum(segment.size for segment in cut)
    length = _SMALL_BLOCKS[total > _LARGE_TENSOR]
    ways = [] if config.effort == "fast" else [_Way(None)]
    if total >= _LEAST_FITTED:
        ways += [_Way(length, each) for each in _fitted(cut, layout, config, length, executor)]
        executor.make_room(_TABLE_BYTES)  # This also measures what fitting has left behind.
    ways += [_Way(length)] if total > length or not ways or config.effort == "fast" else []

    probes = spread(len(cut), len(cut) if len(cut) <= _ALL_TRIED else _PROBES)
    work = [(cut[at], [way]) for way in ways for at in probes]
    codes = executor.map(_encode, work, layout, config)
    trials = {way: {at: next(codes) for at in probes} for way in ways}
    ways = _worthwhile(trials, len(cut), config.effort)

    yield from (way.parameters for way in ways if way.parameters)
    work = [(segment, ways) for at, segment in enumerate(cut) if at not in probes]
    codes = executor.map(_encode, work, layout, config)
    for at in range(len(cut)):
        yield from (
            min((trials[way][at] for way in ways), key=_bytes) if at in probes else next(codes)
        )


def _worthwhile(
    trials: dict[_Way, dict[int, list[EncodedBlock]]], count: int, effort: str
) -> list[_Way]:
    """The ways that save enough, judged by their trials on some of so many segments."""

    def margin(way: _Way) -> float:
        if way.length is None and effort != "best":
            return _WORTH_SLOW_READS
        return _WORTH_TRYING if count > _ALL_TRIED else 0.0

    def cost(ways: Sequence[_Way]) -> float:
        least = np.min([list(map(_bytes, trials[way].values())) for way in ways], axis=0)
        total = least.mean() * count + _bytes([way.parameters for way in ways if way.parameters])
        return total * (1 + sum(map(margin, ways)))

    choices = (each for size in range(len(trials)) for each in combinations(trials, size + 1))
    return list(min(choices, key=cost)) if count else []


def _fitted(
    cut: Sequence[Segment],
    layout: Sequence[int],
    config: EncoderConfig,
    length: int,
    executor: BoundedExecutor,
) -> Iterator[EncodedBlock]:
    """The parameters of each codec that has some, from a sample of the fibres that are new."""
    size = config.shape[layout[-1]]
    numbers = [at for at, codec in enumerate(CODECS) if size <= codec.most_indices]
    if not numbers or size > max(
        _SHORT_MODE, sum(each.size for each in cut) / _ENTRIES_FOR_AN_INDEX
    ):
        return
    if size > _SHORT_MODE and not executor.make_room(_INDEX_BYTES * size):
        executor.job.progress.notice("a higher `memory` would allow a codec that may save bytes")
        return
    drawn = [cut[at] for at in spread(len(cut), _SAMPLED_SEGMENTS)]
    shared = layout, config, length
    parts, counts = zip(*executor.map(_draw, drawn, *shared, _SAMPLE // len(drawn)), strict=True)
    held, total = Fibres.joined(parts), sum(counts) * len(cut) / len(drawn)
    del parts

    def streamed() -> Iterator[Fibres]:
        return (fibres for fibres, _ in executor.map(_draw, drawn, *shared, max(counts)))

    for number in numbers:
        data = CODECS[number].fit(Sample(held, streamed, total, size, config.effort == "fast"))
        yield EncodedBlock(CODEC_PARAMETERS, (number,), data)


def _draw(
    segment: Segment, layout: Sequence[int], config: EncoderConfig, length: int, most: int
) -> tuple[Fibres, int]:
    """About `most` entries in fibres that repeat no other, and the count of all such entries."""
    blocks = _split(_load(segment, layout, config), length)
    fibres = Fibres.joined([Fibres.of(*each).without_repeats()[0] for each in blocks])
    return fibres.thinned(most), len(fibres.leaves)


def _encode(
    item: tuple[Segment, Sequence[_Way]], layout: Sequence[int], config: EncoderConfig
) -> list[EncodedBlock]:
    """A segment in the best of some ways."""
    entries = _load(item[0], layout, config)
    codes = (
        [
            encode_entries(each, layout, config.may_mix and not length, parameters=parameters)
            for each in _split(entries, length)
        ]
        for length, parameters in item[1]
    )
    return min(codes, key=_bytes)


def _load(segment: Segment, layout: Sequence[int], config: EncoderConfig) -> Entries:
    entries = segment.load(len(layout))
    if not np.isfinite(entries.values).all():
        raise InputError("repeated entries add up to more than float64 holds; scale them down")
    for mode, indices in config.index_maps.items():
        column = entries.coords[:, layout.index(mode)]
        column[:] = indices[column]
    return entries


def _split(entries: Entries, length: int | None) -> Iterator[Entries]:
    """Evenly, into parts of at most a length."""
    total = len(entries.values)
    count = -(-total // (length or total))
    for part in (slice(total * at // count, total * (at + 1) // count) for at in range(count)):
        yield Entries(entries.coords[part], entries.values[part])


def _bytes(blocks: Sequence[EncodedBlock]) -> int:
    return sum(block.stored_bytes for block in blocks)
