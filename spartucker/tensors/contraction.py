"""Products of a tensor with the factors of all its modes at once."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from spartucker.linalg.padding import pad, padded
from spartucker.tensors.block import Block
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.fibres import Loadable, gathered
from spartucker.tensors.model import (
    CoreRows,
    Demand,
    Factors,
    Model,
    core_rows,
    empty_rows,
    make_model,
    most_prefixes,
)
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tensor import Tensor
from spartucker.tensors.tree import trees

# With shorter fibres than this, projecting them again is cheaper than storing the projection.
_LONG_FIBRE = 6
_SAMPLED_BLOCKS = 8

# The share of the budget that a sparse core may take as a matrix.
CORE_SHARE = 8


def model_layout(tensor: Tensor, uncompressed: Collection[int]) -> tuple[int, ...]:
    """The tensor's layout, changed if need be so that the uncompressed modes come first."""
    layout = tensor.layout
    if layout[-1] in uncompressed or not isinstance(tensor, SparseTensor):
        compressed = (mode for mode in reversed(layout) if mode not in uncompressed)
        layout = tensor.layout_for(max(compressed, key=lambda mode: tensor.shape[mode]))
    return tuple(sorted(layout, key=lambda mode: mode not in uncompressed))


def reserve_for(tensor: Tensor, form: Decomposition) -> None:
    """Make room for the products of a tensor with a finished form."""
    tall = max(
        8 * size * pad(1 if factor is None else factor.shape[1])
        for size, factor in zip(tensor.shape, form.factors, strict=True)
    )
    as_rows = 8 * math.prod(map(pad, form.core.shape))
    need = 3 * tall + 2 * min(as_rows, max(tensor.job.room // CORE_SHARE, form.core.nbytes))
    tensor.job.reserve(need, "this comparison", "use a result of lower rank", per_thread=tall)


class Contraction:
    """A tensor X, ready for many products with Tucker forms that leave the same modes alone.

    It remembers work by the identity of cores and factors, so those must not be changed in place.
    """

    def __init__(self, tensor: Tensor, uncompressed: Collection[int] = ()) -> None:
        self.tensor = tensor.arranged(model_layout(tensor, uncompressed))
        self._fixed = len(uncompressed)
        self._layout = self.tensor.layout
        self._demand = Demand(_prefixes(self.tensor), tensor.job.room // CORE_SHARE)
        self._core: tuple[Any, CoreRows] | None = None
        self._projection: tuple[np.ndarray, list[_Projection]] | None = None

    def contract(self, factors: Factors) -> np.ndarray:
        """The dense core X ×_k A_kᵀ."""
        tensor, layout = self.tensor, self._layout
        ranks = [
            tensor.shape[mode] if (factor := factors[mode]) is None else factor.shape[1]
            for mode in layout
        ]
        rows = empty_rows(ranks, self._fixed, self._demand)
        model = make_model(rows, factors, layout, tensor.job.workspace)
        blocks, lead = self._leaves(factors)
        shape = (rows.tuples.shape[1], rows.widths[0])
        total = tensor.executor.sum(_contract, blocks, shape, tensor.scale, lead, model)
        core = total.reshape(*ranks[:-1], -1)[..., : ranks[-1]].transpose(np.argsort(layout))
        return np.divide(core, tensor.scale, order="C")

    def correlate(self, core: Any, factors: Factors, mode: int) -> np.ndarray:
        """M = X_(j) (⊗_{k≠j} A_k) G_(j)ᵀ, with X and G both scaled.

        For an uncompressed mode, the diagonal of M as one column.
        """
        tensor, position = self.tensor, self._layout.index(mode)
        model = self.model(core, factors)
        size, rank = tensor.shape[mode], core.shape[mode]
        if mode == self._layout[-1]:
            shape = (size, pad(rank))
            return tensor.executor.sum(_along, tensor.blocks, shape, tensor.scale, model)[:, :rank]
        blocks, lead = self._leaves(factors)
        shape = (size, 1 if position < self._fixed else rank)
        return tensor.executor.sum(_across, blocks, shape, tensor.scale, lead, model, position)

    def model(self, core: Any, factors: Factors) -> Model:
        """The scaled Tucker form, for this tensor's fibres."""
        if self._core is None or self._core[0] is not core:
            self._core = None
            scale = self.tensor.scale
            self._core = core, core_rows(core, self._layout, self._fixed, self._demand, scale)
        return make_model(self._core[1], factors, self._layout, self.tensor.job.workspace)

    def _leaves(self, factors: Factors) -> tuple[Sequence[Any], np.ndarray | None]:
        """Blocks and the lead factor, or their product, which serves all the other modes."""
        tensor, factor = self.tensor, factors[self._layout[-1]]
        assert factor is not None
        if (
            not isinstance(tensor, SparseTensor)
            or tensor.entry_count < _LONG_FIBRE * tensor.fibre_count
        ):
            return tensor.blocks, padded(factor)
        if self._projection is None or self._projection[0] is not factor:
            self._projection = None
            blocks = tensor.project(padded(factor)).blocks
            self._projection = factor, [_Projection(block) for block in blocks]
        return self._projection[1], None


def _prefixes(tensor: Tensor) -> list[float]:
    """About how many distinct prefixes of each length the keys have, from a few blocks."""
    fibres = tensor.fibre_count
    if not isinstance(tensor, SparseTensor) or len(tensor.blocks) < 2:
        return most_prefixes([tensor.shape[mode] for mode in tensor.layout], fibres)
    sample = sorted(tensor.blocks, key=lambda block: -len(block.entries))[:_SAMPLED_BLOCKS]
    counts = np.sum(list(tensor.executor.map(_count_prefixes, sample)), axis=0)
    return [1, *(counts * fibres / counts[-1]).tolist()]


def _count_prefixes(block: Block) -> np.ndarray:
    keys = block.keys()[: 1 << 14]
    return 1 + np.logical_or.accumulate(keys[1:] != keys[:-1], axis=1).sum(axis=0)


class _Projection(NamedTuple):
    """A block of a projected tensor, whose entries are the fibres of the original."""

    block: Block

    @property
    def cost(self) -> int:
        return self.block.cost


def _walk(block: Any, scale: float, lead: np.ndarray | None, model: Model) -> Any:
    """Each tree of a block, with its fibres times the lead factor."""
    if lead is None:
        projected = block.block.load(scale)
        for span, tree in trees(projected.coords(), model):
            yield tree, projected.values[span]
    else:
        fibres = block.load(scale)
        for span, tree in trees(fibres.keys, model):
            yield tree, gathered(fibres.part(span.start, span.stop), lead)


def _contract(
    block: Any, total: np.ndarray, scale: float, lead: np.ndarray | None, model: Model
) -> None:
    for tree, vectors in _walk(block, scale, lead, model):
        tree.add_core(vectors, total)


def _across(
    block: Any,
    total: np.ndarray,
    scale: float,
    lead: np.ndarray | None,
    model: Model,
    position: int,
) -> None:
    for tree, vectors in _walk(block, scale, lead, model):
        tree.add_correlation(position, vectors, total)


def _along(block: Loadable, total: np.ndarray, scale: float, model: Model) -> None:
    fibres = block.load(scale)
    for span, tree in trees(fibres.keys, model):
        fibres.part(span.start, span.stop).scatter(tree.down(), total)
