"""The blocks of a compressed tensor, and reading its parts back from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from spartucker.packing.blocks import (
    DENSE_CORE,
    ENTRIES,
    FACTOR,
    FRAME,
    LABELS,
    MODEL_KINDS,
    SPARSE_CORE,
    Listed,
    stored_bytes,
)
from spartucker.packing.entries import Extent, decode_entries, in_modes
from spartucker.packing.labels import PackedLabels, decode_labels
from spartucker.packing.matrices import decode_rows
from spartucker.packing.model import Outline, decode_frame, decode_model
from spartucker.packing.stretches import Coding
from spartucker.packing.wire import decoding, require
from spartucker.runtime.job import Job
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.ingest import from_entries
from spartucker.tensors.source import Entries, Labels
from spartucker.tensors.tensor import as_coo
from spartucker_kernels.sorting import locate

_CACHED_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class Contents:
    """A kept cell has its own value, and every other cell the model's, or zero if there is none."""

    shape: tuple[int, ...]
    dtype: np.dtype  # of the source's values
    blocks: Sequence[Listed]

    def __reduce__(self) -> tuple[Any, ...]:
        return Contents, (self.shape, self.dtype, self.blocks)

    def of_kind(self, *kinds: int) -> list[Listed]:
        """Some of the blocks."""
        return [block for block in self.blocks if block.kind in kinds]

    @cached_property
    def outline(self) -> Outline | None:
        """The frame of the model, if there is one."""
        frames = self.of_kind(FRAME)
        return decode_frame(frames[0].fetch(), self.shape) if frames else None

    @cached_property
    def form(self) -> Decomposition | None:
        """The model."""
        return self.outline and decode_model(self.blocks, self.outline, self.shape, self.dtype)

    @cached_property
    def kept(self) -> list[tuple[Listed, Extent]]:
        """The blocks of kept entries."""
        return [(block, Extent.of(block, self.shape)) for block in self.of_kind(ENTRIES)]

    @property
    def kept_nnz(self) -> int:
        """The number of kept entries."""
        return sum(extent.count for _, extent in self.kept)

    @property
    def model_bytes(self) -> int:
        """What the model takes."""
        return stored_bytes(self.of_kind(*MODEL_KINDS))

    @property
    def entry_bytes(self) -> int:
        """What the kept entries take."""
        return stored_bytes(self.of_kind(ENTRIES))

    def labels(self) -> Labels | None:
        """Each mode's labels, which are decoded as they are indexed."""
        blocks = self.of_kind(LABELS)
        modes = (
            [each for each in blocks if each.place[:1] == (at,)] for at in range(len(self.shape))
        )
        pairs = zip(modes, self.shape, strict=True)
        return (
            tuple(PackedLabels(own, size) if own else None for own, size in pairs)
            if blocks
            else None
        )

    def check(self) -> None:
        """Refuse a block that no reading would come to. Only the frame is decoded."""
        _ = self._runs
        outline, modes = self.outline, range(len(self.shape))
        wanted = {(LABELS, mode) for mode in modes}
        if outline is not None:
            wanted |= {(FACTOR, mode) for mode in modes if outline.frames[mode]}
            wanted |= {(DENSE_CORE, 0)} if outline.selected is None else set()
        for block in self.of_kind(LABELS, *MODEL_KINDS):
            if block.kind == FRAME:
                belongs = block is self.of_kind(FRAME)[0] and not block.place
            elif block.kind == SPARSE_CORE:
                belongs = outline is not None and outline.selected is not None
            else:
                belongs = (block.kind, *block.place[:1]) in wanted
            with decoding(block.name):
                require(belongs, "it belongs to no part of this tensor")

    def verify(self) -> None:
        """Decode every block, holding a few at a time."""
        _ = self.form, self.labels()
        for kind, decode in [(FACTOR, decode_rows), (LABELS, decode_labels)]:
            for block in self.of_kind(kind):
                decode(block.fetch())
        with Job() as job:
            for _ in self.entries(job):
                pass

    def to_coo(self, job: Job) -> Any:
        """The kept entries as a sparse.COO."""
        natural = tuple(range(len(self.shape)))
        tensor = from_entries(self.entries(job), self.shape, natural, job)
        return as_coo(tensor.entries(), self.shape, self.dtype)

    def map(self, job: Job, task: Any, *shared: Any, held: int = 0) -> Iterator[Any]:
        """Yield `task(block, shape, *shared)` for each block of kept entries, in a job's budget."""
        coding = Coding(job, job.executor, self.kept_nnz * max(len(self.shape), 4), held)
        results = coding.map(task, (block.fetch() for block, _ in self.kept), self.shape, *shared)
        for done, result in enumerate(results, 1):
            job.progress.update(done, len(self.kept))
            yield result

    def entries(self, job: Job) -> Iterator[Entries]:
        """The kept entries, in no particular order."""
        return self.map(job, in_modes)

    def look_up(self, coords: np.ndarray) -> np.ndarray:
        """The kept value at each row of uint32 indices, and 0 where none is kept."""
        found = np.zeros(len(coords))
        for run in self._runs:
            extents = [self.kept[number][1] for number in run]
            wanted = coords.take(extents[0].order, axis=1)
            holders = _places(np.array([each.first for each in extents]), wanted) - 1
            ranked = np.argsort(holders, kind="stable")
            for rows in np.split(ranked, np.flatnonzero(np.diff(holders[ranked])) + 1):
                if not len(rows) or holders[rows[0]] < 0:
                    continue
                extent, part = extents[holders[rows[0]]], wanted[rows]
                if ((part >= extent.lowest) & (part <= extent.highest)).all(axis=1).any():
                    own, values = self._decoded(run[holders[rows[0]]])
                    places = _places(own, part) - 1
                    is_kept = (own[places] == part).all(axis=1)
                    found[rows[is_kept]] = values[places[is_kept]]
        return found

    def overlay(self, indices: Sequence[np.ndarray], cells: np.ndarray) -> None:
        """Write the kept entries into the block at all combinations of some distinct indices."""
        ranked = [np.argsort(each) for each in indices]
        ordered = [each[order] for each, order in zip(indices, ranked, strict=True)]
        for number, extent in self._between(ordered):
            ends = zip(extent.order, extent.lowest, extent.highest, strict=True)
            if any(
                np.searchsorted(ordered[at], low) == np.searchsorted(ordered[at], high, "right")
                for at, low, high in ends
            ):
                continue
            coords, values = self._decoded(number)
            rows, places = np.arange(len(values)), {}
            for column, mode in enumerate(extent.order):
                own = coords[rows, column]
                at = np.searchsorted(ordered[mode], own).clip(max=len(ordered[mode]) - 1)
                places[mode], inside = ranked[mode][at], ordered[mode][at] == own
                rows, places = rows[inside], {each: places[each][inside] for each in places}
            cells[tuple(places[mode] for mode in sorted(places))] = values[rows]

    def _between(self, ordered: Sequence[np.ndarray]) -> Iterator[tuple[int, Extent]]:
        """The blocks from the first to the last combination of some ascending indices."""
        for run in self._runs if all(map(len, ordered)) else ():
            extents = [self.kept[number][1] for number in run]
            ends = np.column_stack([ordered[mode][[0, -1]] for mode in extents[0].order])
            low, high = _places(np.array([each.first for each in extents]), ends.astype(np.uint32))
            yield from list(zip(run, extents, strict=True))[max(low - 1, 0) : high]

    @cached_property
    def _runs(self) -> list[list[int]]:
        """Blocks whose entries follow each other in one order, as far as the index shows it."""
        runs: list[list[int]] = []
        for number, (block, extent) in enumerate(self.kept):
            before = self.kept[number - 1][1]
            is_alike = number > 0 and before.order == extent.order
            if number and before.meets(extent):
                with decoding(block.name):
                    is_next = is_alike and before.first.tolist() < extent.first.tolist()
                    require(is_next, "its entries do not follow the last")
            elif not (is_alike and before.highest[0] < extent.lowest[0]):
                runs.append([])
            runs[-1].append(number)
        return runs

    @cached_property
    def _decoded(self) -> Any:
        kept, shape = self.kept, self.shape
        return lru_cache(_CACHED_BLOCKS)(lambda at: decode_entries(kept[at][0].fetch(), shape))


def _places(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """How many of the sorted keys are at most each wanted one."""
    places = np.empty(len(wanted), np.uint32)
    locate(keys, wanted, np.ones(len(wanted), np.uint32), places)
    return places.astype(np.int64)
