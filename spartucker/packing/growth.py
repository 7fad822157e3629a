"""The blocks that a compressed tensor gains with new slices of one mode."""

from typing import NamedTuple

import numpy as np

from spartucker.algorithms.error import Comparison
from spartucker.algorithms.growth import joined, new_core, new_rows, widened
from spartucker.linalg.scaling import scale_for
from spartucker.packing.blocks import (
    DENSE_CORE,
    FACTOR,
    FRAME,
    SPARSE_CORE,
    Listed,
    shelved,
)
from spartucker.packing.contents import Contents
from spartucker.packing.model import encode_matrices
from spartucker.packing.quantised import Levels, Quantised, scale_of
from spartucker.packing.rounding import rounded_rows, to_levels
from spartucker.packing.search import Goal
from spartucker.packing.sharing import Packing, Sharing, better, model_blocks
from spartucker.runtime.tape import Tape
from spartucker.tensors.decomposition import Decomposition, Error
from spartucker.tensors.rows import made_if_small
from spartucker.tensors.sparse import SparseTensor


class Growth(NamedTuple):
    """Some new slices of a mode. Without a `goal`, a model keeps no entry and a copy keeps all."""

    contents: Contents
    mode: int
    goal: Goal | None
    nonnegative: bool

    def grow(self, tensor: SparseTensor) -> tuple[Packing, Error | None]:
        """All blocks but new labels, with the new slices' errors; and how well the model fits."""
        old, first = self.contents.form, self.contents.shape[self.mode]
        moved = {self.mode: np.arange(first, first + tensor.shape[self.mode], dtype=np.uint32)}
        if old is None:
            sharing = Sharing(tensor, moved)
            found = sharing.exact if self.goal is None else sharing.fill(self.goal)
            assert found is not None
            return found._replace(blocks=[*self.contents.blocks, *found.blocks]), None

        old = widened(
            old, [first if at == self.mode else size for at, size in enumerate(tensor.shape)]
        )
        new, blocks = self._modelled(tensor, old)
        error = Comparison.of(tensor, new).error(new) if tensor.parts else Error(0.0)
        found = Packing(blocks, error, error)
        if self.goal is not None and tensor.parts:
            tensor.scale = scale_for(tensor.moments.norm)
            sharing = Sharing(tensor, moved)
            # A model that no longer fits puts values where entries cannot repair them.
            both = [sharing.fill(self.goal, new, found), sharing.fill(self.goal)]
            found = better(self.goal, filter(None, both))
            found = found._replace(model_error=found.model_error or Error(1.0))
        blocks = list(self.contents.blocks)
        if self.mode in old.uncompressed:
            blocks = self._reframed(joined(old, new, self.mode), tensor)
        elif old.rank != self.contents.form.rank:  # type: ignore[union-attr]
            blocks = self._reframed(old, tensor)
        return found._replace(blocks=blocks + found.blocks), error

    def _modelled(
        self, tensor: SparseTensor, old: Decomposition
    ) -> tuple[Decomposition, list[Listed]]:
        """A model of the new slices, rounded as the old one is, and the blocks of its rows."""
        outline, job, mode = self.contents.outline, tensor.job, self.mode
        assert outline is not None
        frames = [frame for frame in outline.frames if frame is not None]
        is_rounded = any(frame.turn is not None or frame.before.any() for frame in frames)
        if (frame := outline.frames[mode]) is None:
            core, unit = new_core(tensor, old), scale_of(outline.exponent)
            if is_rounded and old.selected is None:
                core = to_levels(core / unit) * unit
            return old._replace(core=core), []
        levels = new_rows(tensor, old, mode, self.nonnegative, frame.matrix)
        rows = np.arange(len(levels), dtype=np.uint32)
        if is_rounded:
            rows, levels = rounded_rows(levels, np.eye(levels.shape[1]))
        coded = encode_matrices(
            [(FACTOR, mode, rows + self.contents.shape[mode], levels)], job.local
        )
        factor = made_if_small(Levels(rows, levels, frame, tensor.shape[mode]))
        return old.with_factor(mode, factor), shelved(coded, Tape(job.scratch.parent))

    def _reframed(self, form: Decomposition, tensor: SparseTensor) -> list[Listed]:
        """The old blocks with another core: that of an uncompressed mode grows with it."""
        outline, core = self.contents.outline, form.core
        assert outline is not None
        if form.selected is None:
            core = core / scale_of(outline.exponent)
            if (
                np.allclose(whole := np.rint(core), core, rtol=1e-12, atol=0)
                and abs(core).max() < 2**48
            ):
                core = whole.astype(np.int64)
        none = np.zeros(0, np.uint32)
        factors = [
            frame and Levels(none, np.zeros((0, len(frame.before))), frame, size)
            for frame, size in zip(outline.frames, form.shape, strict=True)
        ]
        fresh = model_blocks(Quantised(core, outline.exponent, factors, form.selected), {}, tensor)
        stale = (FRAME, DENSE_CORE, SPARSE_CORE)
        others = (block.fetch() for block in self.contents.blocks if block.kind not in stale)
        return fresh + shelved(others, Tape(tensor.job.scratch.parent))
