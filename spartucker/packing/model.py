"""A quantised model as blocks: a frame, the rows of each factor, and the core.

The frame's place is empty. Its data is: coder; whether the core is sparse; the core's exponent;
for each mode its rank and the width of its levels, which is 0 if it is uncompressed; then for each
compressed mode whether it turns, and streams of the exponents before, any turn and exponents after,
and for a sparse core the gaps before the selected slices; and a checksum.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from spartucker.errors import BudgetError, OptionError
from spartucker.packing.blocks import (
    DENSE_CORE,
    FACTOR,
    FRAME,
    SPARSE_CORE,
    Coded,
    Listed,
)
from spartucker.packing.entries import decode_entries, encode_entries
from spartucker.packing.matrices import bands, decode_rows, encode_rows
from spartucker.packing.mixing import code_matrix
from spartucker.packing.quantised import Frame, Levels, Quantised, scale_of
from spartucker.packing.streams import decode_stream, encode_stream
from spartucker.packing.stretches import stretch_length
from spartucker.packing.wire import Cursor, checksum, decoding, require, varints, zigzag
from spartucker.runtime.budget import free_memory
from spartucker.runtime.executor import Executor
from spartucker.sizes import format_size
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.rows import Rows
from spartucker.tensors.source import Entries
from spartucker.tensors.tensor import as_coo

# Old indices for the modes that are worked on without their empty slices.
Originals = Mapping[int, np.ndarray]

_MIXED_CELLS = 1 << 21  # A larger model gets the fast coders.
_TRIAL_CELLS, _TRIAL_RUN = 1 << 17, 64
_LINE_BYTES = 16  # of the index, for a block
_MOST_SQUARES = 1 << 26  # the sum of the squared ranks of the compressed modes
_WIDEST = 1 << 12  # A dense core with longer fibres is coded as one column.
_REACH = 16 * 1100  # of an exponent
_VECTOR = partial(code_matrix, 1)


class Outline(NamedTuple):
    """What a frame block holds."""

    rank: tuple[int, ...]
    exponent: int
    frames: list[Frame | None]
    selected: list[np.ndarray | None] | None


def encode_model(model: Quantised, originals: Originals, executor: Executor) -> Iterator[Coded]:
    """All of a model's blocks."""
    yield from _encode_outline(model, originals)
    yield from encode_matrices(_matrices(model, originals), executor)


def estimate_bytes(model: Quantised, originals: Originals, executor: Executor) -> float:
    """What a model adds to a store. A large matrix is judged by some runs of its rows."""
    matrices, work, weights = _matrices(model, originals), [], []
    for kind, mode, rows, matrix in matrices:
        stride = min(-(-matrix.size // _TRIAL_CELLS), -(-len(rows) // _TRIAL_RUN))
        drawn = np.flatnonzero(np.arange(len(rows)) // _TRIAL_RUN % stride == 0)
        closed_up = np.cumsum(np.diff(rows.astype(np.int64), prepend=-1)[drawn]) - 1
        for band in bands(drawn, matrix.shape[1]):
            work.append((kind, mode, closed_up[band], matrix[drawn[band]]))
            weights.append(len(rows) / len(drawn))
    coded = zip(weights, executor.map(_encode_band, work, _is_mixed(matrices)), strict=True)
    outline = ((1, block) for block in _encode_outline(model, originals))
    return sum(weight * block.nbytes + _LINE_BYTES for weight, block in chain(outline, coded))


def encode_matrices(matrices: Sequence[tuple[Any, ...]], executor: Executor) -> Iterator[Coded]:
    """Blocks for some matrices, each a kind, a mode, the indices of stored rows, and those rows."""
    work = [
        (kind, mode, rows[band], matrix[band])
        for kind, mode, rows, matrix in matrices
        for band in bands(rows, matrix.shape[1])
    ]
    return executor.map(_encode_band, work, _is_mixed(matrices))


def _is_mixed(matrices: Sequence[tuple[Any, ...]]) -> bool:
    return sum(each[-1].size for each in matrices) <= _MIXED_CELLS


def _encode_outline(model: Quantised, originals: Originals) -> Iterator[Coded]:
    """The frame, and a sparse core."""
    core, selected = model.core, model.selected
    if selected is not None:
        selected = [
            originals[mode][rows] if mode in originals else rows
            for mode, rows in enumerate(selected)
        ]
    frames = [None if factor is None else factor.frame for factor in model.factors]
    if _squares(core.shape, frames) > _MOST_SQUARES:
        raise OptionError(
            f"`pack` takes ranks whose squares add up to at most {_MOST_SQUARES:,}; lower `rank`"
        )
    yield _encode_frame(Outline(core.shape, model.exponent, frames, selected))
    if selected is not None:
        for start in range(0, core.nnz, step := stretch_length(core.ndim)):
            coords = np.ascontiguousarray(core.coords[:, start : start + step].T, np.uint32)
            entries = Entries(coords, core.data[start : start + step].astype(np.float64))
            yield encode_entries(entries, range(core.ndim), core.nnz <= 1 << 16, SPARSE_CORE)


def _matrices(model: Quantised, originals: Originals) -> list[tuple[Any, ...]]:
    """The factors, and a dense core."""
    matrices: list[tuple[Any, ...]] = []
    for mode, factor in enumerate(model.factors):
        if factor is not None:
            rows = originals[mode][factor.indices] if mode in originals else factor.indices
            matrices.append((FACTOR, mode, rows, factor.levels))
    if model.selected is None:
        core = model.core
        fibres = core.reshape(-1, core.shape[-1] if core.shape[-1] <= _WIDEST else 1)
        rows = np.flatnonzero(fibres.any(axis=1))
        matrices.append((DENSE_CORE, 0, rows, fibres[rows]))
    return matrices


def decode_frame(block: Coded, shape: Sequence[int]) -> Outline:
    """Read a frame block."""
    cursor = Cursor(block.data)
    with decoding(block.name):
        cursor.choice("coder", 1)
        is_sparse, exponent = cursor.choice("kind of core", 2), cursor.signed()
        sizes = [(cursor.number(), cursor.number()) for _ in shape]
        outline = Outline(tuple(rank for rank, _ in sizes), exponent, [], [] if is_sparse else None)
        squares = _squares(outline.rank, [width for _, width in sizes])
        require(squares <= _MOST_SQUARES, "its ranks are too high")
        require(abs(exponent) < _REACH and np.isfinite(scale_of(exponent)), "its scale overflows")
        for (rank, width), size in zip(sizes, shape, strict=True):
            fits = width <= rank <= size if width else rank == size
            require(fits, "its ranks do not suit the shape")
            frame = rows = None
            if width:
                turns = cursor.choice("kind of frame", 2)
                require(turns or width == rank, "its ranks do not suit its frame")
                frame = Frame(_exponents(cursor, width))
                if turns:
                    turn = decode_stream(cursor, width * rank, partial(code_matrix, rank))
                    frame = Frame(frame.before, turn.reshape(width, rank), _exponents(cursor, rank))
                require(np.isfinite(frame.matrix).all(), "its scales overflow")
                if is_sparse:
                    rows = np.cumsum(decode_stream(cursor, rank) + 1) - 1
                    require(0 <= rows.min() <= rows.max() < size, "it selects no such slice")
            outline.frames.append(frame)
            if outline.selected is not None:
                outline.selected.append(rows)
        cursor.finish(_content(outline))
    return outline


def decode_model(
    blocks: Sequence[Listed], outline: Outline, shape: Sequence[int], dtype: Any
) -> Decomposition:
    """A model whose factors are decoded as their rows are asked for."""
    if outline.selected is None:
        core = _dense_core(blocks, outline)
    else:
        core = as_coo(_core_entries(blocks, outline.rank), outline.rank, dtype)
    factors: list[Any] = [
        None
        if frame is None
        else _Factor(
            _placed(blocks, FACTOR, mode, (shape[mode], len(frame.before))), frame, shape[mode]
        )
        for mode, frame in enumerate(outline.frames)
    ]
    return Decomposition(core, factors, outline.selected)


class _Factor(Rows):
    def __init__(self, blocks: Sequence[Listed], frame: Frame, size: int) -> None:
        self._parts = blocks, frame, size
        self._firsts = np.array([block.place[1] for block in blocks], np.int64)
        self._band = lru_cache(8)(lambda at: Levels(*decode_rows(blocks[at].fetch()), frame, size))
        self.shape, self.dtype = (size, frame.matrix.shape[1]), np.dtype(np.float64)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Factor, self._parts

    def _take(self, rows: np.ndarray) -> np.ndarray:
        taken = np.zeros((len(rows), self.shape[1]))
        holders = np.searchsorted(self._firsts, rows, side="right") - 1
        for number in np.unique(holders[holders >= 0]).tolist():
            taken[holders == number] = self._band(number)[rows[holders == number]]
        return taken

    def _whole(self) -> np.ndarray:
        whole = np.zeros(self.shape)
        for band in map(self._band, range(len(self._firsts))):
            whole[band.indices] = band[band.indices]
        return whole


def _dense_core(blocks: Sequence[Listed], outline: Outline) -> np.ndarray:
    cells = math.prod(outline.rank)
    if 8 * cells > (free := free_memory()):
        name = next(block.name for block in blocks if block.kind == FRAME)
        raise BudgetError(
            f"{name} claims a dense core of shape {outline.rank}, and only {format_size(free)} "
            "is free; unless it is damaged, open it where there is more memory"
        )
    core, width = np.zeros(outline.rank), 1
    if first := next((block for block in blocks if block.kind == DENSE_CORE), None):
        with decoding(first.name):
            width = first.place[-1]
            require(width and cells % width == 0, "it has the wrong width")
    fibres = core.reshape(-1, width)
    for block in _placed(blocks, DENSE_CORE, 0, fibres.shape):
        rows, matrix = decode_rows(block.fetch())
        with decoding(block.name):
            fibres[rows] = matrix = matrix * scale_of(outline.exponent)
            require(np.isfinite(matrix).all(), "its numbers overflow")
    return core


def _core_entries(blocks: Sequence[Listed], rank: Sequence[int]) -> Iterator[Entries]:
    last: list[int] = []
    for block in (each for each in blocks if each.kind == SPARSE_CORE):
        entries = decode_entries(block.fetch(), rank)
        with decoding(block.name):
            is_natural = block.place[1 : 1 + len(rank)] == tuple(range(len(rank)))
            require(is_natural and last < entries.coords[0].tolist(), "it is out of order")
        last = entries.coords[-1].tolist()
        yield entries


def _squares(rank: Sequence[int], is_compressed: Sequence[object]) -> int:
    return sum(size * size for size, each in zip(rank, is_compressed, strict=True) if each)


def _exponents(cursor: Cursor, count: int) -> np.ndarray:
    exponents = decode_stream(cursor, count, _VECTOR)
    require(-_REACH < exponents.min() <= exponents.max() < _REACH, "its scales overflow")
    return exponents


def _placed(blocks: Sequence[Listed], kind: int, mode: int, shape: Sequence[int]) -> list[Listed]:
    """The blocks of one matrix, which follow each other within its shape."""
    found, end = [each for each in blocks if each.kind == kind and each.place[:1] == (mode,)], 0
    for block in found:
        with decoding(block.name):
            require(len(block.place) == 5 and block.place[4] == shape[1], "it has the wrong width")
            require(end <= block.place[1] <= shape[0] - block.place[2], "its rows are misplaced")
        end = sum(block.place[1:3])
    return found


def _encode_band(band: tuple[int, int, np.ndarray, np.ndarray], mixed: bool) -> Coded:
    return encode_rows(*band, mixed)


def _encode_frame(outline: Outline) -> Coded:
    rank, exponent, frames, selected = outline
    code = varints([0, selected is not None, zigzag(exponent)])
    for size, frame in zip(rank, frames, strict=True):
        code += varints([size, 0 if frame is None else len(frame.before)])
    for mode, frame in enumerate(frames):
        if frame is None:
            continue
        code += varints([frame.turn is not None]) + encode_stream(frame.before, _VECTOR)
        if frame.turn is not None and frame.after is not None:
            code += encode_stream(frame.turn.ravel(), partial(code_matrix, rank[mode]))
            code += encode_stream(frame.after, _VECTOR)
        if selected is not None:
            code += encode_stream(np.diff(np.asarray(selected[mode], np.int64), prepend=-1) - 1)
    return Coded(FRAME, (), code + checksum(_content(outline)))


def _content(outline: Outline) -> np.ndarray:
    parts = [
        outline.rank,
        outline.exponent,
        *(part for each in outline.frames for part in each or ()),
    ]
    parts += outline.selected or []
    return np.concatenate([np.ravel(part) for part in parts if part is not None]).astype(np.int64)
