"""All of a tensor's entries as blocks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spartucker.errors import InputError
from spartucker.packing.blocks import Coded, Listed, shelved
from spartucker.packing.entries import encode_entries
from spartucker.packing.model import Originals
from spartucker.packing.stretches import Coding, Stretch, stretches
from spartucker.runtime.tape import Tape
from spartucker.tensors.sparse import SparseTensor

# A source of more entries gets the fast coders alone.
_MIXED_ENTRIES = 1 << 21


class Style(NamedTuple):
    """How the entries of one source are coded."""

    mixed: bool
    originals: Originals

    @classmethod
    def for_source(cls, tensor: SparseTensor, originals: Originals) -> "Style":
        """Context mixing for a small source, where it costs seconds."""
        return cls(tensor.entry_count <= _MIXED_ENTRIES, originals)


def encode_tensor(tensor: SparseTensor, style: Style, coding: Coding) -> list[Listed]:
    """Code a tensor in its present layout."""
    blocks = encode_stretches(stretches(tensor), tensor.layout, style, coding)
    return shelved(blocks, Tape(tensor.job.scratch.parent))


def encode_stretches(
    cut: Sequence[Stretch], layout: Sequence[int], style: Style, coding: Coding
) -> Iterator[Coded]:
    """A block for each stretch."""
    return coding.map(_encode, cut, layout, style)


def _encode(stretch: Stretch, layout: Sequence[int], style: Style) -> Coded:
    entries = stretch.load(len(layout))
    if not np.isfinite(entries.values).all():
        raise InputError("repeated entries add up to more than float64 holds; scale them down")
    for mode, indices in style.originals.items():
        column = entries.coords[:, layout.index(mode)]
        column[:] = indices[column]
    return encode_entries(entries, layout, style.mixed)
