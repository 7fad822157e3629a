"""A sparse tensor without its empty slices, and the way back for what is made from it."""

from collections.abc import Sequence

import numpy as np

from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.rows import SparseRows
from spartucker.tensors.sparse import SparseTensor

Kept = dict[int, np.ndarray]  # the old indices of each mode that is renumbered


def without_empty_slices(tensor: SparseTensor, modes: Sequence[int]) -> tuple[SparseTensor, Kept]:
    """The tensor with only the occupied slices of some modes."""
    kept = dict(zip(modes, tensor.used_indices(modes), strict=True))
    return tensor.compacted(kept), kept


def restored(form: Decomposition, kept: Kept, shape: Sequence[int]) -> Decomposition:
    """The form with zero rows for the empty slices that were set aside."""
    factors, selected = list(form.factors), form.selected and list(form.selected)
    for mode, indices in kept.items():
        if len(indices) < shape[mode]:
            factors[mode] = SparseRows(indices, factors[mode], shape[mode])
            if selected:
                selected[mode] = indices[selected[mode]].astype(np.int64)
    return Decomposition(form.core, factors, selected)
