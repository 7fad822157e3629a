"""The blocks of a compressed tensor, and reading its parts back from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spartucker.packing.codecs.entry_index import EntryIndex
from spartucker.packing.codecs.labels import PackedLabels, decode_labels
from spartucker.packing.codecs.matrices import decode_rows
from spartucker.packing.codecs.model import ModelHeader, decode_header, decode_model
from spartucker.packing.container.blocks import (
    CATEGORIES,
    DENSE_CORE,
    ENTRIES,
    FACTOR,
    LABELS,
    MODEL_HEADER,
    MODEL_KINDS,
    REMAINDERS,
    SHARED_KINDS,
    SPARSE_CORE,
    SPELLINGS,
    VALUE_QUANTISER,
    ZEROS,
    BlockRef,
    governing,
    stored_bytes,
)
from spartucker.packing.container.wire import decoding, require
from spartucker.packing.extras import texts_of
from spartucker.packing.scan import EntryScan
from spartucker.runtime.job import Job
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.ingest import from_entries
from spartucker.tensors.source import Labels
from spartucker.tensors.tensor import as_coo


@dataclass(frozen=True, eq=False)
class BlockReader:
    """Decodes the model, the kept entries and the labels, each when it is asked for."""

    shape: tuple[int, ...]
    dtype: np.dtype  # of the source's values
    blocks: Sequence[BlockRef]

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockReader, (self.shape, self.dtype, self.blocks)

    def of_kind(self, *kinds: int) -> list[BlockRef]:
        """Some of the blocks."""
        return [block for block in self.blocks if block.kind in kinds]

    @cached_property
    def header(self) -> ModelHeader | None:
        """The header of the model, if there is one."""
        dequantisers = self.of_kind(MODEL_HEADER)
        return decode_header(dequantisers[0].fetch(), self.shape) if dequantisers else None

    @cached_property
    def form(self) -> Decomposition | None:
        """The model."""
        return self.header and decode_model(self.blocks, self.header, self.shape, self.dtype)

    @property
    def rank(self) -> tuple[int, ...]:
        """The shape of the core, or zeros."""
        return self.header.rank if self.header else (0,) * len(self.shape)

    @cached_property
    def kept(self) -> EntryScan:
        """The kept entries."""
        return EntryScan(EntryIndex(self.of_kind(ENTRIES), self.shape), governing(self.blocks))

    @cached_property
    def zeros(self) -> EntryScan:
        """The cells that were listed as zeros. Their values are their signs."""
        return EntryScan(EntryIndex(self.of_kind(ZEROS), self.shape))

    @cached_property
    def remainders(self) -> EntryScan:
        """What some kept entries lack of the numbers that were read."""
        return EntryScan(EntryIndex(self.of_kind(REMAINDERS), self.shape))

    @property
    def remainder_count(self) -> int:
        """The number of kept entries that have a remainder."""
        return int(self.remainders.index.sizes.sum()) if self.of_kind(REMAINDERS) else 0

    def spellings(self, mode: int) -> dict[int, str]:
        """By index, the labels of a mode that were written otherwise."""
        lists = texts_of(self.of_kind(SPELLINGS), mode, self.shape[mode])
        return {at: text for first, texts in lists for at, text in enumerate(texts, first) if text}

    def categories(self, mode: int) -> list[str]:
        """The dictionary of a mode's column, unless that is just its labels."""
        found: list[str] = []
        for first, texts in texts_of(self.of_kind(CATEGORIES), mode, self.shape[mode]):
            found[first:] = texts
        return found

    @property
    def kept_nnz(self) -> int:
        """The number of kept entries."""
        return int(self.kept.index.sizes.sum())

    @property
    def model_bytes(self) -> int:
        """What the model takes."""
        return stored_bytes(self.of_kind(*MODEL_KINDS))

    @property
    def entry_bytes(self) -> int:
        """What the kept entries take."""
        return stored_bytes(self.of_kind(ENTRIES, *SHARED_KINDS))

    @property
    def is_rounded(self) -> bool:
        """Whether the kept entries have rounded values."""
        return bool(self.of_kind(VALUE_QUANTISER))

    def labels(self) -> Labels | None:
        """Each mode's labels, which are decoded as they are indexed."""
        blocks = self.of_kind(LABELS)
        modes = (
            [each for each in blocks if each.metadata[:1] == (at,)] for at in range(len(self.shape))
        )
        pairs = zip(modes, self.shape, strict=True)
        return (
            tuple(PackedLabels(own, size) if own else None for own, size in pairs)
            if blocks
            else None
        )

    def check(self) -> None:
        """Refuse a block that no reading would come to. Only the model's header is decoded."""
        _ = self.kept
        if self.of_kind(ZEROS, REMAINDERS):  # Even an empty index takes time, which a cell feels.
            _ = self.zeros, self.remainders
        header, modes = self.header, range(len(self.shape))
        wanted = {(LABELS, mode) for mode in modes}
        if header is not None:
            wanted |= {(FACTOR, mode) for mode in modes if header.dequantisers[mode]}
            wanted |= {(DENSE_CORE, 0)} if header.selected is None else set()
        for block in self.of_kind(LABELS, *MODEL_KINDS):
            if block.kind == MODEL_HEADER:
                belongs = block is self.of_kind(MODEL_HEADER)[0] and not block.metadata
            elif block.kind == SPARSE_CORE:
                belongs = header is not None and header.selected is not None
            else:
                belongs = (block.kind, *block.metadata[:1]) in wanted
            with decoding(block.name):
                require(belongs, "it belongs to no part of this tensor")

    def verify(self) -> None:
        """Decode every block, holding a few at a time."""
        _ = self.form, self.labels()
        for kind, decode in [(FACTOR, decode_rows), (LABELS, decode_labels)]:
            for block in self.of_kind(kind):
                decode(block.fetch())
        for mode in range(len(self.shape)):
            _ = self.spellings(mode), self.categories(mode)
        with Job() as job:
            for scan in (self.kept, self.zeros, self.remainders):
                for _ in scan.entries(job):
                    pass

    def to_coo(self, job: Job) -> Any:
        """The kept entries as a sparse.COO."""
        natural = tuple(range(len(self.shape)))
        tensor = from_entries(self.kept.entries(job), self.shape, natural, job)
        return as_coo(tensor.entries(), self.shape, self.dtype)
