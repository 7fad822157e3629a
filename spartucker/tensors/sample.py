"""A much sparser tensor whose expectation is the given one (Achlioptas and McSherry).

An entry of at least the threshold t stays as it is. A smaller one, x, becomes ±t with the
probability |x| / t, and else 0. That adds noise of squared norm Σ |x| (t − |x|). The draw is a
function of the seed and the index tuple.
"""

from dataclasses import replace

import numpy as np

from spartucker.linalg.gaussian import salts, tags
from spartucker.runtime.storage import Storage
from spartucker.tensors.block import Block, adopted
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tensor import Tensor
from spartucker_kernels.gaussian import thin
from spartucker_kernels.values import BIN_SHIFT, count_magnitudes

# With fewer entries, a whole run is too quick for a sample to matter.
_LEAST_ENTRIES = 1 << 22

# The noise as a share of the squared norm, and the entries as a share of all.
_MOST_NOISE = 0.6
_LEAST_SHARE, _MOST_SHARE = 1 / 64, 1 / 4

_BINS = 1 << (63 - BIN_SHIFT)
_STREAM = 1 << 16  # unlike that of any mode's Gaussians


def sample_of(tensor: Tensor, seed: int) -> SparseTensor | None:
    """A sample, if the tensor is large and its values uneven enough for a small and quiet one."""
    if not isinstance(tensor, SparseTensor) or tensor.entry_count < _LEAST_ENTRIES:
        return None
    counts = tensor.executor.sum(_count, tensor.blocks, (_BINS,), tensor.scale)
    bins = np.flatnonzero(counts)
    counts = counts[bins]
    sizes = ((2 * bins + 1) << (BIN_SHIFT - 1)).view(np.float64)  # the middle of each bin
    # With each size in turn as the threshold:
    below = np.cumsum(counts * sizes)
    noise = sizes * below - np.cumsum(counts * sizes**2)
    share = 1 + (below / sizes - np.cumsum(counts)) / tensor.entry_count
    quiet = np.flatnonzero((noise <= _MOST_NOISE * tensor.scaled_norm**2) & (share >= _LEAST_SHARE))
    if share[best := quiet[-1]] > _MOST_SHARE:
        return None
    storage = tensor.job.storage
    shared = (sizes[best] / tensor.scale, salts(seed, _STREAM, tensor.layout), storage)
    made = tensor.executor.map(_thin, tensor.blocks, *shared)
    return replace(tensor, parts=adopted(filter(None, made), storage))


def _count(block: Block, total: np.ndarray, scale: float) -> None:
    count_magnitudes(block.values(scale).reshape(-1).view(np.uint64), total)


def _thin(block: Block, threshold: float, salted: np.ndarray, storage: Storage) -> Block | None:
    given, kept = block.load(), block.room_for_copy()
    kept = kept.first(thin(*given, tags(given.keys, salted[:-1]), threshold, *kept))
    return Block.of(kept, storage) if kept.size else None
