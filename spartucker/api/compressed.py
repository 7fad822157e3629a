"""A result that is coded for size."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from spartucker.api.inputs import open_like, reading_job
from spartucker.api.result import Approximation, view
from spartucker.api.tucker import Tucker
from spartucker.packing.measuring import measured
from spartucker.runtime.job import Job, reporting
from spartucker.store.packed import Packed, summary_facts, write_packed
from spartucker.tensors import reconstruction
from spartucker.tensors.rows import made_if_small


class Compressed(Approximation):
    """A rounded model, and entries that are kept exactly. Either part may be empty.

    A kept cell has its own value, and every other cell the model's. It is indexed like a NumPy
    array.

    >>> import spartucker
    >>> result = spartucker.compress(np.diag([4.0, 2.0, 0.01]))
    >>> result.exact, result.model, result.entries.data.tolist()
    (True, None, [4.0, 2.0, 0.01])
    """

    shape = view("packed.contents.shape")
    record = view("packed.record")
    kept_nnz = view("packed.contents.kept_nnz")
    model_bytes = view("packed.contents.model_bytes")
    entry_bytes = view("packed.contents.entry_bytes")
    rank = property(lambda self: tuple(summary_facts(self.packed)["rank"]))
    core_nnz = property(lambda self: summary_facts(self.packed)["core_nnz"])
    exact = property(lambda self: summary_facts(self.packed)["exact"])
    uncompressed = property(lambda self: self.model.uncompressed if self.model else ())

    def __init__(self, packed: Packed) -> None:
        self.packed = packed

    @cached_property
    def model(self) -> Tucker | None:
        """The model alone, with the error that it has without the kept entries."""
        form, error = self.packed.contents.form, self.packed.model_error
        if form is None or error is None:
            return None
        record = replace(
            self.record,
            relative_error=error.value,
            error_is_bound=error.is_bound,
            parameters=self.parameters | {"pack": True},
        )
        return Tucker(form._replace(factors=list(map(made_if_small, form.factors))), record)

    @cached_property
    def entries(self) -> Any:
        """The kept entries, as a sparse.COO."""
        with Job() as job:
            need = self.kept_nnz * (20 * len(self.shape) + 24)
            job.reserve(need, "an array of these entries", "write them out with `decompress`")
            return self.packed.contents.to_coo(job)

    def __iter__(self) -> Any:
        raise TypeError(
            "a Compressed does not unpack, as that would drop its entries; use .model and .entries"
        )

    def __repr__(self) -> str:
        return (
            f"Compressed(shape={self.shape}, rank={self.rank}, kept_nnz={self.kept_nnz}, "
            f"relative_error{'<=' if self.error_is_bound else '='}{self.relative_error:.4g})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Compressed, (self.packed,)

    def _evaluate(self, indices: Sequence[np.ndarray], paired: bool, job: Job) -> np.ndarray:
        contents = self.packed.contents
        form = contents.form
        if paired:
            values = contents.look_up(np.column_stack(indices).astype(np.uint32))
            if form is not None:
                others = [each[values == 0] for each in indices]
                values[values == 0] = reconstruction.values_at(form.core, form.factors, others, job)
            return values
        if form is None:
            cells = np.zeros([len(each) for each in indices])
        else:
            cells = reconstruction.cells(form.core, form.factors, indices, job)
        contents.overlay(indices, cells)
        return cells

    def error(self, tensor: Any, **options: Any) -> float:
        """The exact ‖tensor − self‖ / ‖tensor‖, for any tensor of this shape."""
        read, job = reading_job(options)
        with reporting(job):
            error, _ = measured(self.packed.contents, open_like(self, tensor, read, job))
            return self._told(error, job)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a Zarr store, all or nothing. A name that ends in .zarr.zip gives one file."""
        write_packed(self.packed, path, force=force)
