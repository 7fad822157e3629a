"""Much sparser tensors that stand for a large one. The seed and the indices decide each draw."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spartucker.linalg.gaussian import salts, tags
from spartucker.runtime.storage import Storage
from spartucker.tensors.block import Block, adopted
from spartucker.tensors.fibres import SparseFibres
from spartucker.tensors.grouping import group
from spartucker.tensors.sifted import Sifted
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tensor import Tensor
from spartucker_kernels.gaussian import thin
from spartucker_kernels.values import BIN_SHIFT, TALLIES, count_magnitudes

# With fewer entries, a whole run is too quick for a sample to matter.
_LEAST_ENTRIES = 1 << 22

# The noise as a share of the squared norm, and the entries as a share of all.
_MOST_NOISE = 0.6
_LEAST_SHARE, _MOST_SHARE = 1 / 64, 1 / 4

# About so many fibres are drawn. On the flat stand-ins, HOOI ends within 0.0004 of the same error
# from 4,096 to 32,768 of them. A tensor must have `_LEAST_FIBRES` for that to save much.
_FIBRES, _LEAST_FIBRES = 6000, 1 << 16

_BINS = 1 << (63 - BIN_SHIFT)
_STREAM = 1 << 16  # unlike that of any mode's Gaussians


def sample_of(tensor: Tensor, seed: int) -> SparseTensor | None:
    """A sample, if the tensor is large and its values uneven enough for a small and quiet one.

    An entry of at least the threshold t stays as it is. A smaller one, x, becomes ±t with the
    probability |x| / t, and else 0 (Achlioptas and McSherry). So the sample's expectation is the
    tensor, and its noise has the squared norm Σ |x| (t − |x|).
    """
    if not isinstance(tensor, SparseTensor) or tensor.entry_count < _LEAST_ENTRIES:
        return None
    tallies = tensor.executor.sum(_count, tensor.blocks, (_BINS * TALLIES,), tensor.scale)
    counts = tallies.reshape(_BINS, TALLIES).sum(axis=1)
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
    return _drawn(tensor, _thin, seed, sizes[best] / tensor.scale)


def fibre_sample_of(tensor: Tensor, seed: int) -> SparseTensor | None:
    """Some of the fibres, if the tensor is large and has many long ones. Any values will do.

    A fibre's probability p follows its squared norm, and it is divided by √p (Frieze, Kannan and
    Vempala). So the expectation of X Xᵀ, for the lead mode's unfolding X, is the tensor's.
    """
    if not isinstance(tensor, SparseTensor):
        return None
    if not tensor.may_be_coarse or tensor.fibre_count < _LEAST_FIBRES:
        return None
    return _drawn(tensor, _draw_fibres, seed, tensor.scale, _FIBRES / tensor.scaled_norm**2)


def heavy_part_of(tensor: SparseTensor, seed: int) -> SparseTensor:
    """Some entries of a semi-sparse tensor, as they are: the longer a vector, the more likely.

    Those above the mean square are all kept. With only those above four times that, HOOI ends 0.003
    higher on the pattern of enron-inbox.
    """
    unit = tensor.entry_count / tensor.scaled_norm**2
    return _drawn(tensor, _draw_entries, seed, tensor.scale, unit)


def _drawn(
    tensor: SparseTensor, draw: Callable[..., Block | None], seed: int, *shared: Any
) -> SparseTensor:
    storage, salted = tensor.job.storage, salts(seed, _STREAM, tensor.layout)
    made = tensor.executor.map(draw, tensor.blocks, *shared, salted, storage)
    return replace(tensor, parts=adopted(filter(None, made), storage))


def _is_drawn(keys: np.ndarray, salted: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return tags(keys, salted[: keys.shape[1]]) * 2.0**-64 < chances


def _draw_fibres(
    block: Block, scale: float, unit: float, salted: np.ndarray, storage: Storage
) -> Block | None:
    def chances(fibres: SparseFibres) -> np.ndarray:
        return np.minimum(fibres.squared_norms() * unit, 1)

    kept = Sifted(block, lambda given: _is_drawn(given.keys, salted, chances(given))).load(scale)
    kept.values[:, 0] *= np.repeat(chances(kept) ** -0.5 / scale, np.diff(kept.starts))
    return Block.of(kept, storage) if kept.size else None


def _draw_entries(
    block: Block, scale: float, unit: float, salted: np.ndarray, storage: Storage
) -> Block | None:
    given = block.load(scale)
    coords, values = given.coords(), given.values
    if not (is_drawn := _is_drawn(coords, salted, np.vecdot(values, values) * unit)).any():
        return None
    kept, _ = group(coords[is_drawn], values[is_drawn] / scale, range(coords.shape[1]))
    return Block.of(kept, storage)


def _count(block: Block, total: np.ndarray, scale: float) -> None:
    count_magnitudes(block.values(scale).reshape(-1).view(np.uint64), total)


def _thin(block: Block, threshold: float, salted: np.ndarray, storage: Storage) -> Block | None:
    given, kept = block.load(), block.room_for_copy()
    kept = kept.first(thin(*given, tags(given.keys, salted[:-1]), threshold, *kept))
    return Block.of(kept, storage) if kept.size else None
