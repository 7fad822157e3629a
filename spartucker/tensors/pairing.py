"""Two lists of entries side by side, cell by cell, however long they are."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spartucker.runtime.job import Job
from spartucker.tensors.ingest import from_entries
from spartucker.tensors.source import Entries


class Pairs(NamedTuple):
    """Cells that either list has, with the value in each list, or zero."""

    coords: np.ndarray
    first: np.ndarray
    second: np.ndarray


def paired(
    first: Iterable[Entries], second: Iterable[Entries], shape: Sequence[int], job: Job
) -> tuple[int, Iterator[Pairs]]:
    """The count of cells, and the cells in row-major order.

    They are the fibres of a tensor with one more mode, which tells the lists apart.
    """

    def tagged() -> Iterator[Entries]:
        for tag, batches in enumerate([first, second]):
            for coords, values in batches:
                wider = np.full((len(coords), len(shape) + 1), tag, np.uint32)
                wider[:, :-1] = coords
                yield Entries(wider, values)

    tensor = from_entries(tagged(), (*shape, 2), tuple(range(len(shape) + 1)), job)

    def pairs() -> Iterator[Pairs]:
        for done, block in enumerate(tensor.parts, 1):
            keys, starts, tags, values = block.load()
            both = np.zeros((2, len(keys)))
            both[tags, np.repeat(np.arange(len(keys)), np.diff(starts))] = values[:, 0]
            yield Pairs(keys, *both)
            job.progress.update(done, len(tensor.parts))

    return tensor.fibre_count, pairs()
