"""A quantised model as blocks: a header, the rows of each factor, and the core.

The header has no metadata. Its data is: coder; whether the core is sparse; the core's exponent; for
each mode its rank and the width of its levels, which is 0 if it is uncompressed; then for each
compressed mode whether it is rotated, streams of the exponents before, any rotation and exponents
after, and for a sparse core the gaps before the selected slices; and a checksum.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import chain
from operator import call
from typing import Any, NamedTuple

import numpy as np

from spartucker.errors import BudgetError, OptionError
from spartucker.packing.codecs.entries import decode_entries, encode_entries
from spartucker.packing.codecs.entry_index import EntryIndex
from spartucker.packing.codecs.matrices import bands, decode_rows, encode_rows
from spartucker.packing.codecs.mixing import code_matrix
from spartucker.packing.codecs.streams import decode_stream, encode_stream
from spartucker.packing.container.blocks import (
    DENSE_CORE,
    FACTOR,
    MODEL_HEADER,
    SPARSE_CORE,
    BlockRef,
    EncodedBlock,
)
from spartucker.packing.container.wire import Cursor, checksum, decoding, require, varints, zigzag
from spartucker.packing.quantising.model import (
    Dequantiser,
    QuantisedFactor,
    QuantisedModel,
    scale_of,
)
from spartucker.packing.segments import segment_length
from spartucker.runtime.budget import free_memory
from spartucker.runtime.executor import Executor
from spartucker.sizes import format_size
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.rows import Rows
from spartucker.tensors.source import Entries
from spartucker.tensors.tensor import as_coo

# Old indices for the modes that are worked on without their empty slices.
IndexMaps = Mapping[int, np.ndarray]

# A larger model gets the fast coders: at a microsecond a number, mixing would take many seconds.
_MIXED_CELLS = 1 << 21
# A trial encodes so many numbers of a matrix, in runs of so many rows, which keeps their contexts.
_TRIAL_CELLS, _TRIAL_RUN = 1 << 17, 64
_LINE_BYTES = 16  # of the index, for a block
_MOST_SQUARES = 1 << 26  # the sum of the squared ranks of the compressed modes
_WIDEST = 1 << 12  # A dense core with longer fibres is coded as one column.
_REACH = 16 * 1100  # of an exponent
_VECTOR = partial(code_matrix, 1)


class ModelHeader(NamedTuple):
    """All of a model but the numbers of its factors and core."""

    rank: tuple[int, ...]
    exponent: int
    dequantisers: list[Dequantiser | None]
    selected: list[np.ndarray | None] | None


def encode_model(
    model: QuantisedModel, index_maps: IndexMaps, executor: Executor
) -> Iterator[EncodedBlock]:
    """All of a model's blocks."""
    yield from _encode_header_and_core(model, index_maps)
    yield from encode_matrices(_matrices(model, index_maps), executor)


def estimate_bytes(model: QuantisedModel, index_maps: IndexMaps, executor: Executor) -> float:
    """What a model adds to a store. A large matrix is judged by some runs of its rows."""
    matrices, work, weights = _matrices(model, index_maps), [], []
    for kind, mode, rows, matrix in matrices:
        stride = min(-(-matrix.size // _TRIAL_CELLS), -(-len(rows) // _TRIAL_RUN))
        drawn = np.flatnonzero(np.arange(len(rows)) // _TRIAL_RUN % stride == 0)
        closed_up = np.cumsum(np.diff(rows.astype(np.int64), prepend=-1)[drawn]) - 1
        for band in bands(drawn, matrix.shape[1]):
            work.append((kind, mode, closed_up[band], matrix[drawn[band]]))
            weights.append(len(rows) / len(drawn))
    # The rotations in the header take as long as a band, so it is one more task.
    tasks: list[Any] = [partial(list, _encode_header_and_core(model, index_maps))]
    tasks += [partial(_encode_band, each, _is_mixed(matrices)) for each in work]
    header, *coded = executor.map(call, tasks)
    weighed = chain(((1, block) for block in header), zip(weights, coded, strict=True))
    return sum(weight * block.nbytes + _LINE_BYTES for weight, block in weighed)


def encode_matrices(
    matrices: Sequence[tuple[Any, ...]], executor: Executor
) -> Iterator[EncodedBlock]:
    """Blocks for some matrices, each a kind, a mode, the indices of stored rows, and those rows."""
    work = [
        (kind, mode, rows[band], matrix[band])
        for kind, mode, rows, matrix in matrices
        for band in bands(rows, matrix.shape[1])
    ]
    return executor.map(_encode_band, work, _is_mixed(matrices))


def _is_mixed(matrices: Sequence[tuple[Any, ...]]) -> bool:
    return sum(each[-1].size for each in matrices) <= _MIXED_CELLS


def _encode_header_and_core(model: QuantisedModel, index_maps: IndexMaps) -> Iterator[EncodedBlock]:
    """The header, and a sparse core."""
    core, selected = model.core, model.selected
    if selected is not None:
        selected = [
            index_maps[mode][rows] if mode in index_maps else rows
            for mode, rows in enumerate(selected)
        ]
    dequantisers = [None if factor is None else factor.dequantiser for factor in model.factors]
    if _squares(core.shape, dequantisers) > _MOST_SQUARES:
        raise OptionError(
            f"`pack` takes ranks whose squares add up to at most {_MOST_SQUARES:,}; lower `rank`"
        )
    yield _encode_header(ModelHeader(core.shape, model.exponent, dequantisers, selected))
    if selected is not None:
        for start in range(0, core.nnz, step := segment_length(core.ndim)):
            coords = np.ascontiguousarray(core.coords[:, start : start + step].T, np.uint32)
            entries = Entries(coords, core.data[start : start + step].astype(np.float64))
            yield encode_entries(entries, range(core.ndim), core.nnz <= 1 << 16, SPARSE_CORE)


def _matrices(model: QuantisedModel, index_maps: IndexMaps) -> list[tuple[Any, ...]]:
    """The factors, and a dense core."""
    matrices: list[tuple[Any, ...]] = []
    for mode, factor in enumerate(model.factors):
        if factor is not None:
            rows = index_maps[mode][factor.indices] if mode in index_maps else factor.indices
            matrices.append((FACTOR, mode, rows, factor.levels))
    if model.selected is None:
        core = model.core
        fibres = core.reshape(-1, core.shape[-1] if core.shape[-1] <= _WIDEST else 1)
        rows = np.flatnonzero(fibres.any(axis=1))
        matrices.append((DENSE_CORE, 0, rows, fibres[rows]))
    return matrices


def decode_header(block: EncodedBlock, shape: Sequence[int]) -> ModelHeader:
    """Read a model's header."""
    cursor = Cursor(block.data)
    with decoding(block.name):
        cursor.choice("coder", 1)
        is_sparse, exponent = cursor.choice("kind of core", 2), cursor.signed()
        sizes = [(cursor.number(), cursor.number()) for _ in shape]
        header = ModelHeader(
            tuple(rank for rank, _ in sizes), exponent, [], [] if is_sparse else None
        )
        squares = _squares(header.rank, [width for _, width in sizes])
        require(squares <= _MOST_SQUARES, "its ranks are too high")
        require(abs(exponent) < _REACH and np.isfinite(scale_of(exponent)), "its scale overflows")
        for (rank, width), size in zip(sizes, shape, strict=True):
            fits = width <= rank <= size if width else rank == size
            require(fits, "its ranks do not suit the shape")
            dequantiser = rows = None
            if width:
                rotates = cursor.choice("kind of dequantiser", 2)
                require(rotates or width == rank, "its ranks do not suit its dequantiser")
                dequantiser = Dequantiser(_exponents(cursor, width))
                if rotates:
                    rotation = decode_stream(cursor, width * rank, partial(code_matrix, rank))
                    dequantiser = Dequantiser(
                        dequantiser.before, rotation.reshape(width, rank), _exponents(cursor, rank)
                    )
                require(np.isfinite(dequantiser.matrix).all(), "its scales overflow")
                if is_sparse:
                    rows = np.cumsum(decode_stream(cursor, rank) + 1) - 1
                    require(0 <= rows.min() <= rows.max() < size, "it selects no such slice")
            header.dequantisers.append(dequantiser)
            if header.selected is not None:
                header.selected.append(rows)
        cursor.finish(_content(header))
    return header


def decode_model(
    blocks: Sequence[BlockRef], header: ModelHeader, shape: Sequence[int], dtype: Any
) -> Decomposition:
    """A model whose factors are decoded as their rows are asked for."""
    if header.selected is None:
        core = _dense_core(blocks, header)
    else:
        core = as_coo(_core_entries(blocks, header.rank), header.rank, dtype)
    factors: list[Any] = [
        None
        if dequantiser is None
        else _Factor(
            _blocks_of(blocks, FACTOR, mode, (shape[mode], len(dequantiser.before))),
            dequantiser,
            shape[mode],
        )
        for mode, dequantiser in enumerate(header.dequantisers)
    ]
    return Decomposition(core, factors, header.selected)


class _Factor(Rows):
    def __init__(self, blocks: Sequence[BlockRef], dequantiser: Dequantiser, size: int) -> None:
        self._parts = blocks, dequantiser, size
        self._firsts = np.array([block.metadata[1] for block in blocks], np.int64)
        self._band = lru_cache(8)(
            lambda at: QuantisedFactor(*decode_rows(blocks[at].fetch()), dequantiser, size)
        )
        self.shape, self.dtype = (size, dequantiser.matrix.shape[1]), np.dtype(np.float64)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Factor, self._parts

    def _take(self, rows: np.ndarray) -> np.ndarray:
        taken = np.zeros((len(rows), self.shape[1]))
        owners = np.searchsorted(self._firsts, rows, side="right") - 1
        for number in np.unique(owners[owners >= 0]).tolist():
            taken[owners == number] = self._band(number)[rows[owners == number]]
        return taken

    def _whole(self) -> np.ndarray:
        whole = np.zeros(self.shape)
        for band in map(self._band, range(len(self._firsts))):
            whole[band.indices] = band[band.indices]
        return whole


def _dense_core(blocks: Sequence[BlockRef], header: ModelHeader) -> np.ndarray:
    cells = math.prod(header.rank)
    if 8 * cells > (free := free_memory()):
        name = next(block.name for block in blocks if block.kind == MODEL_HEADER)
        raise BudgetError(
            f"{name} claims a dense core of shape {header.rank}, and only {format_size(free)} "
            "is free; unless it is damaged, open it where there is more memory"
        )
    core, width = np.zeros(header.rank), 1
    if first := next((block for block in blocks if block.kind == DENSE_CORE), None):
        with decoding(first.name):
            width = first.metadata[-1]
            require(width and cells % width == 0, "it has the wrong width")
    fibres = core.reshape(-1, width)
    for block in _blocks_of(blocks, DENSE_CORE, 0, fibres.shape):
        rows, matrix = decode_rows(block.fetch())
        with decoding(block.name):
            fibres[rows] = matrix = matrix * scale_of(header.exponent)
            require(np.isfinite(matrix).all(), "its numbers overflow")
    return core


def _core_entries(blocks: Sequence[BlockRef], rank: Sequence[int]) -> Iterator[Entries]:
    last: list[int] = []
    index = EntryIndex([each for each in blocks if each.kind == SPARSE_CORE], rank)
    for number, block in enumerate(index.blocks):
        entries = decode_entries(block.fetch(), bounds := index.bounds(number))
        with decoding(block.name):
            is_natural = bounds.order == tuple(range(len(rank)))
            require(is_natural and last < entries.coords[0].tolist(), "it is out of order")
        last = entries.coords[-1].tolist()
        yield entries


def _squares(rank: Sequence[int], is_compressed: Sequence[object]) -> int:
    return sum(size * size for size, each in zip(rank, is_compressed, strict=True) if each)


def _exponents(cursor: Cursor, count: int) -> np.ndarray:
    exponents = decode_stream(cursor, count, _VECTOR)
    require(-_REACH < exponents.min() <= exponents.max() < _REACH, "its scales overflow")
    return exponents


def _blocks_of(
    blocks: Sequence[BlockRef], kind: int, mode: int, shape: Sequence[int]
) -> list[BlockRef]:
    """The blocks of one matrix, which follow each other within its shape."""
    found, end = [each for each in blocks if each.kind == kind and each.metadata[:1] == (mode,)], 0
    for block in found:
        with decoding(block.name):
            require(
                len(block.metadata) == 5 and block.metadata[4] == shape[1], "it has the wrong width"
            )
            require(
                end <= block.metadata[1] <= shape[0] - block.metadata[2], "its rows are misplaced"
            )
        end = sum(block.metadata[1:3])
    return found


def _encode_band(band: tuple[int, int, np.ndarray, np.ndarray], mixed: bool) -> EncodedBlock:
    return encode_rows(*band, mixed)


def _encode_header(header: ModelHeader) -> EncodedBlock:
    rank, exponent, dequantisers, selected = header
    code = varints([0, selected is not None, zigzag(exponent)])
    for size, dequantiser in zip(rank, dequantisers, strict=True):
        code += varints([size, 0 if dequantiser is None else len(dequantiser.before)])
    for mode, dequantiser in enumerate(dequantisers):
        if dequantiser is None:
            continue
        code += varints([dequantiser.rotation is not None]) + encode_stream(
            dequantiser.before, _VECTOR
        )
        if dequantiser.rotation is not None and dequantiser.after is not None:
            code += encode_stream(dequantiser.rotation.ravel(), partial(code_matrix, rank[mode]))
            code += encode_stream(dequantiser.after, _VECTOR)
        if selected is not None:
            code += encode_stream(np.diff(np.asarray(selected[mode], np.int64), prepend=-1) - 1)
    return EncodedBlock(MODEL_HEADER, (), code + checksum(_content(header)))


def _content(header: ModelHeader) -> np.ndarray:
    parts = [
        header.rank,
        header.exponent,
        *(part for each in header.dequantisers for part in each or ()),
    ]
    parts += header.selected or []
    return np.concatenate([np.ravel(part) for part in parts if part is not None]).astype(np.int64)
