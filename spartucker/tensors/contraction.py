"""Products of a tensor with the factors of all its modes at once."""

import math
import weakref
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from spartucker.linalg.padding import pad, padded
from spartucker.linalg.tall import resident, update
from spartucker.runtime.arena import temporary
from spartucker.runtime.job import LONG_MODE, Streaming
from spartucker.runtime.storage import Storage
from spartucker.tensors.block import Block, adopted
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.fibres import Loadable, gathered
from spartucker.tensors.fixed_point import fixed_sum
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
from spartucker.tensors.rows import Rows
from spartucker.tensors.sifted import Sifted, live_sieve
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tensor import Tensor
from spartucker.tensors.tiles import LEAST_BAND, Tile, tall_sum, tiles
from spartucker.tensors.tree import trees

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
    widths = [pad(1 if factor is None else factor.shape[1]) for factor in form.factors]
    sizes = [8 * size * width for size, width in zip(tensor.shape, widths, strict=True)]
    as_rows = 8 * math.prod(map(pad, form.core.shape))
    core = 2 * min(as_rows, max(tensor.job.room // CORE_SHARE, form.core.nbytes))
    made = sum(8 * math.prod(each.shape) for each in form.factors if isinstance(each, Rows))
    short = 8 * min(max(tensor.shape), LONG_MODE) * max(widths)
    tensor.job.reserve(
        3 * max(sizes) + made + core,
        "this comparison",
        "use a result of lower rank",
        per_thread=max(sizes),
        streaming=streaming(tensor, (2 + len(sizes)) * short + core, widths),
    )


def streaming(
    tensor: Tensor, fixed: int, widths: Sequence[int], passing: int = 0
) -> Streaming | None:
    """What is needed with the tall matrices in scratch, if a tensor has such and can do that."""
    if not isinstance(tensor, SparseTensor) or max(tensor.shape) <= LONG_MODE:
        return None
    bands = 8 * LEAST_BAND * (sum(widths) + tensor.executor.totals * max(widths))
    return Streaming(fixed, max(bands, passing))


class _Projection(NamedTuple):
    """The fibres times a lead factor, as entries."""

    lead: np.ndarray
    tensor: SparseTensor
    is_exact: bool
    is_kept: bool = False


class Contraction:
    """A tensor X, ready for many products with Tucker forms that leave the same modes alone.

    It remembers work by the identity of cores and factors, so those must not be changed in place.
    While it `is_coarse`, the passes over the entries have the digits of float32.
    """

    def __init__(self, tensor: Tensor, uncompressed: Collection[int] = ()) -> None:
        self.tensor = tensor.arranged(model_layout(tensor, uncompressed))
        self.is_coarse = False
        self._fixed = len(uncompressed)
        self._layout = self.tensor.layout
        self._demand = Demand(_prefixes(self.tensor), tensor.job.room // CORE_SHARE)
        self._core: tuple[Any, CoreRows] | None = None
        self._projections: list[_Projection] = []
        self._lead: tuple[weakref.ref[Any], np.ndarray] | None = None
        self._rounded: Callable[[], np.ndarray | None] = lambda: None

    def be_coarse(self, wanted: bool) -> None:
        """Turn coarse passes on where they pay, or off."""
        self.is_coarse = wanted and self.tensor.may_be_coarse
        self._projections = [each for each in self._projections if self.is_coarse or each.is_exact]

    def rounded(self, lead: np.ndarray) -> np.ndarray:
        """A lead factor, rounded in place if need be so that the next pass with it is exact."""
        if self.is_coarse:
            update(lambda rows: np.copyto(rows, rows.astype(np.float32)), lead)
            self._rounded = weakref.ref(lead)
        return lead

    def projected(self, lead: np.ndarray) -> SparseTensor:
        """A sparse tensor's fibres times a lead factor. As entries, they serve all other modes."""
        assert isinstance(self.tensor, SparseTensor)
        if not self._projections or self._projections[-1].lead is not lead:
            self._projections = [each for each in self._projections[-1:] if each.is_kept]
            precision = np.float32 if self.is_coarse else np.float64
            is_exact = not self.is_coarse or self._rounded() is lead
            made = self.tensor.project(lead, pad(lead.shape[1]), precision)
            self._projections.append(_Projection(lead, made, is_exact))
        return self._projections[-1].tensor

    def expect_combination(self, factor: np.ndarray) -> None:
        """Keep the fibres' product with this lead factor beside the next one, for `combine`."""
        self._projections = [
            it._replace(is_kept=True) for it in self._projections if it.lead is factor
        ]

    def combine(self, factor: np.ndarray, weights: Sequence[np.ndarray]) -> None:
        """Learn that a lead factor is the last two times some weights, which may save a pass."""
        known, self._projections = self._projections, []
        if [pad(len(each)) for each in weights] != [pad(factor.shape[1])] * len(known):
            return
        tensor, width = self.tensor, pad(factor.shape[1])
        squares = [np.pad(each, [(0, width - size) for size in each.shape]) for each in weights]
        work = list(zip(*(each.tensor.blocks for each in known), strict=True))
        made = tensor.executor.map(_combined, work, squares, tensor.job.storage)
        is_exact = all(each.is_exact for each in known)
        combined = replace(known[0].tensor, parts=adopted(made, tensor.job.storage))
        self._projections = [_Projection(factor, combined, is_exact)]

    def contract(self, factors: Factors) -> np.ndarray:
        """The dense core X ×_k A_kᵀ."""
        tensor, layout = self.tensor, self._layout
        ranks = [
            tensor.shape[mode] if (factor := factors[mode]) is None else factor.shape[1]
            for mode in layout
        ]
        rows = empty_rows(ranks, self._fixed, self._demand)
        shape = (rows.tuples.shape[1], rows.widths[0])
        columns, over = self._pass(rows, factors, None)
        total = reduce(iadd, (over(_contract, tile, shape) for tile in tiles(tensor, columns)))
        core = total.reshape(*ranks[:-1], -1)[..., : ranks[-1]].transpose(np.argsort(layout))
        return np.divide(core, tensor.scale, order="C")

    def correlate(
        self, core: Any, factors: Factors, mode: int, norms: np.ndarray | None = None
    ) -> np.ndarray:
        """M = X_(j) (⊗_{k≠j} A_k) G_(j)ᵀ, with X and G both scaled.

        For an uncompressed mode, the diagonal of M as one column. The lead mode's pass is coarse
        only given the `norms` of the columns of (⊗_{k≠j} A_k) G_(j)ᵀ.
        """
        position, rank = self._layout.index(mode), core.shape[mode]
        columns, over = self._pass(self._rows(core), factors, mode, norms)
        if mode == self._layout[-1]:
            return tall_sum(
                self.tensor, mode, pad(rank), slice(rank), columns, partial(over, _along)
            )
        if position < self._fixed:  # Its indices pick rows of the core, so it cannot be cut.
            shape = (self.tensor.shape[mode], 1)
            parts = (over(_across, tile, shape, position) for tile in tiles(self.tensor, columns))
            return reduce(iadd, parts)
        return tall_sum(
            self.tensor, mode, rank, slice(None), columns, lambda *at: over(_across, *at, position)
        )

    def model(self, core: Any, factors: Factors) -> Model:
        """The scaled Tucker form, for this tensor's fibres."""
        return make_model(self._rows(core), factors, self._layout, self.tensor.job.workspace)

    def _rows(self, core: Any) -> CoreRows:
        if self._core is None or self._core[0] is not core:
            self._core = None
            scale = self.tensor.scale
            self._core = core, core_rows(core, self._layout, self._fixed, self._demand, scale)
        return self._core[1]

    def _pass(
        self, core: CoreRows, factors: Factors, free: int | None, norms: np.ndarray | None = None
    ) -> tuple[dict[int, int], Callable[..., np.ndarray]]:
        """The columns that a pass reads of each mode but the free one, and its sum over a tile."""
        tensor, (*keyed, last) = self.tensor, self._layout
        lead: Any = factors[last]
        is_sifted = isinstance(tensor, SparseTensor) and not tensor.has_long_fibres
        is_projected = isinstance(tensor, SparseTensor) and not is_sifted and free != last
        projected = self.projected(lead).blocks if is_projected else None
        if free == last:
            self._lead = None
        used = {mode: factors[mode] for mode in keyed if mode != free}
        columns = {mode: each.shape[1] for mode, each in used.items() if each is not None}
        if projected is None and free != last:
            columns[last] = pad(lead.shape[1])

        def over(task: Any, tile: Tile, shape: tuple[int, int], *more: Any) -> np.ndarray:
            bands = [
                resident(each[tile.band(mode)]) if each is not None else None
                for mode, each in enumerate(map(used.get, range(len(factors))))
            ]
            model = make_model(core, bands, self._layout, tensor.job.workspace)
            matrix = self._padded(lead, tile.band(last)) if last in columns else None
            if projected is None:
                work = [tile.clip(block, self._layout) for block in tensor.blocks]
            else:
                work = [tile.clip(block, keyed) for block in projected]
            if is_sifted and (sieve := live_sieve(model.factors)):
                work = [Sifted(block, sieve) for block in work]
            shared = (tensor.scale, matrix, model, *more)
            if self.is_coarse and free == last and norms is not None:
                bounds = (
                    tensor.lead_norms(tile.band(last)),
                    np.pad(norms, (0, shape[1] - len(norms))),
                )
                return fixed_sum(tensor.executor, task, work, *bounds, *shared)
            return tensor.executor.sum(task, work, shape, *shared)

        return columns, over

    def _padded(self, lead: np.ndarray, band: slice) -> np.ndarray:
        """A band of the lead factor for the kernels. A whole one serves all other modes."""
        if self.tensor.job.band_room:
            self._lead = None
            return padded(lead, band)
        if self._lead is None or self._lead[0]() is not lead:
            self._lead = None
            self._lead = weakref.ref(lead), padded(lead)
        return self._lead[1]


def _combined(blocks: Sequence[Block], weights: Sequence[np.ndarray], storage: Storage) -> Block:
    fibres = blocks[0].load()
    values = np.matmul(fibres.values, weights[0], out=temporary(fibres.values.shape))
    values += np.matmul(blocks[1].values(), weights[1], out=temporary(values.shape))
    return Block.of(fibres._replace(values=values), storage, blocks[0].stored)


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


def _walk(block: Any, scale: float, lead: np.ndarray | None, model: Model) -> Any:
    """Each tree of a block, with its fibres times the lead factor."""
    if lead is None:
        projected = block.load(scale)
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


def _along(block: Loadable, total: np.ndarray, scale: float, _: None, model: Model) -> None:
    fibres = block.load(scale)
    for span, tree in trees(fibres.keys, model):
        fibres.part(span.start, span.stop).scatter(tree.down(), total)
