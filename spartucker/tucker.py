"""The result of a compression, and what can be done with it."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spartucker import indexing
from spartucker.algorithms import postprocess
from spartucker.algorithms.decomposition import (
    Decomposition,
    Error,
    error_of,
    form_fields,
    form_of,
    loaded_form,
    with_identities,
)
from spartucker.algorithms.error import Comparison
from spartucker.algorithms.refit import pseudoinverse
from spartucker.errors import BudgetError, InputError, OptionError, ToleranceError
from spartucker.inputs import open_like
from spartucker.linalg.scaling import moments
from spartucker.options import MethodOptions, Rank, split_options, whole
from spartucker.runtime.job import Job, reporting
from spartucker.runtime.sizes import format_size
from spartucker.tensors import reconstruction
from spartucker.tensors.identity import SMALL_IDENTITY
from spartucker.tensors.result import Result


class Tucker(Result):
    """A tensor in Tucker form: a core, and a factor matrix for each mode.

    It unpacks as `core, factors`, and is indexed like a NumPy array. Methods that take a tensor
    take whatever `compress` does, with its options for reading and running, such as `memory`.

    >>> import spartucker
    >>> result = spartucker.compress(np.outer([1.0, 2.0], [3.0, 4.0, 5.0]), rank=1)
    >>> result[1].round(6).tolist()
    [6.0, 8.0, 10.0]
    """

    def __iter__(self) -> Iterator[Any]:
        return iter((self.core, self.factors))

    def __repr__(self) -> str:
        return (
            f"Tucker(shape={self.shape}, rank={self.rank}, method={self.method!r}, "
            f"relative_error{'<=' if self.error_is_bound else '='}{self.relative_error:.4g})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # An identity would pickle as a full matrix.
        return _unpickle, (vars(self) | {"factors": form_of(self).factors},)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a Tucker form has no dense array to share")
        return np.asarray(self.todense(), dtype)

    def __getitem__(self, key: Any) -> Any:
        indices, shape, paired = indexing.resolve(key, self.shape)
        with Job() as job:
            need = math.prod(shape) * (8 * len(indices) + 8 if paired else 8)
            if need > job.room:
                raise BudgetError(
                    f"a dense block of shape {shape} takes {format_size(need)}, and only "
                    f"{format_size(job.room)} can be spared; take a smaller slice, or use values_at"
                )
            if paired:
                indices = [np.broadcast_to(each, shape).reshape(-1) for each in indices]
            evaluate = reconstruction.values_at if paired else reconstruction.cells
            return evaluate(self.core, form_of(self).factors, indices, job).reshape(shape)[()]

    def values_at(self, coords: ArrayLike) -> np.ndarray:
        """The values at an n × order array of indices. For a sparse.COO, pass `coords.T`."""
        coords, order = np.asarray(coords), len(self.shape)
        if not coords.size and coords.shape in ((0,), (0, order)):
            return np.zeros(0)
        if coords.ndim != 2 or coords.shape[1] != order or coords.dtype.kind not in "iu":
            raise InputError(
                f"coords must be integers with a row for each entry, of shape (n, {order}); "
                f"got {coords.dtype} of shape {coords.shape}"
            )
        with Job() as job:
            indices = [
                indexing.within(coords[:, mode], size, mode) for mode, size in enumerate(self.shape)
            ]
            return reconstruction.values_at(self.core, form_of(self).factors, indices, job)

    def todense(self) -> np.ndarray:
        """The whole approximation, if it fits in memory."""
        return self[...]

    def error(self, tensor: Any, **options: Any) -> float:
        """The exact ‖tensor − self‖ / ‖tensor‖, for any tensor of this shape."""
        read, run = split_options(options)
        form = loaded_form(self)
        with reporting(Job(run)) as job:
            error = Comparison.of(open_like(self, tensor, read, job), form).error(form)
            if error.is_bound:
                job.warn("the error is too small to tell at this size, so this is a bound on it")
            return error.value

    def slice_errors(self, tensor: Any, mode: int, **options: Any) -> np.ndarray:
        """For each slice of a mode, the norm of `tensor − self` there. It is not relative."""
        mode = self._mode(mode)
        read, run = split_options(options)
        form = loaded_form(self)
        with reporting(Job(run)) as job:
            return Comparison.of(open_like(self, tensor, read, job), form).slice_errors(form, mode)

    def transform(self, new_data: Any, mode: int, **options: Any) -> np.ndarray:
        """The least-squares factor row of each new slice of a mode.

        `new_data` has this shape in the other modes, and any size in that one.
        """
        mode = self._mode(mode)
        read, run = split_options(options)
        form = loaded_form(self)
        if mode in self.uncompressed:
            if self.shape[mode] > SMALL_IDENTITY:
                raise OptionError(f"mode {mode} is uncompressed, so it has no factor to extend")
            form = form.with_factor(mode, np.eye(self.shape[mode]))
        with reporting(Job(run)) as job:
            tensor = open_like(self, new_data, read, job, free_mode=mode)
            products, gram = Comparison.of(tensor, form, to_fit=True).normal_equations(form, mode)
        return products @ pseudoinverse(gram)

    def orthonormalize(self) -> "Tucker":
        """The same approximation with orthonormal factors and a dense core."""
        with Job() as job:
            form = postprocess.orthonormalized(loaded_form(self), job)
        return self._derived(form, error_of(self), "orthonormalize", job)

    def recompress(self, rank: Rank | None = None, *, tol: float | None = None) -> "Tucker":
        """A smaller result, from the STHOSVD of the orthonormalised core.

        `tol` is the error allowed against the source. For a result of an sp-* method the new
        error is a bound; `error` gives the exact one.
        """
        options = MethodOptions(rank=rank, tol=tol, method="sthosvd")
        is_projection = not self.method.startswith("sp-")
        with reporting(Job()) as job:
            form = postprocess.orthonormalized(loaded_form(self), job)
            if options.tol is not None:
                options = self._for_core(options, form, is_projection)
            elif isinstance(options.rank, int):
                ranks = [None if factor is None else options.rank for factor in form.factors]
                options = replace(options, rank=ranks)
            form, lost = postprocess.recompressed(form, options, job)
            change = lost / self.source_norm if lost else 0.0
            error = postprocess.combined_error(error_of(self), change, is_projection)
            return self._derived(form, error, "recompress", job)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a Zarr store, all or nothing. `force` replaces an earlier result."""
        from spartucker.formats.store import write_result

        write_result(self, path, force=force)

    def to_tensorly(self) -> Any:
        """A TensorLy `TuckerTensor`."""
        from spartucker.formats.handover import to_tensorly

        return to_tensorly(self)

    def to_pyttb(self) -> Any:
        """A pyttb `ttensor`."""
        from spartucker.formats.handover import to_pyttb

        return to_pyttb(self)

    def _mode(self, mode: int) -> int:
        order = len(self.shape)
        if whole("mode", mode, -order) >= order:
            raise OptionError(f"mode must be from 0 to {order - 1}, got {mode}")
        return mode % order

    def _for_core(
        self, options: MethodOptions, form: Decomposition, is_projection: bool
    ) -> MethodOptions:
        """The options with a tolerance against the source turned into one against the core."""
        if not isinstance(options.tol, float):
            raise OptionError(f"recompress takes one tolerance for all modes, got {options.tol!r}")
        change = postprocess.allowed_change(error_of(self), options.tol, is_projection)
        if not change:
            raise ToleranceError(
                f"tolerance {options.tol:g} is out of reach: rank {self.rank} has an error of "
                f"{self.relative_error:.4g} already; raise tol, or compress the source again"
            )
        norm = moments(form.core).norm
        tol = min(change * (self.source_norm / norm), 0.999) if norm else 0.5
        if not self.uncompressed:
            return replace(options, tol=tol)
        share = tol / math.sqrt(len(self.shape) - len(self.uncompressed))
        return replace(options, tol=[0 if factor is None else share for factor in form.factors])

    def _derived(self, form: Decomposition, error: Error, step: str, job: Job) -> "Tucker":
        steps = [*self.parameters.get("postprocessing", []), step]
        parameters = self.parameters | {"postprocessing": steps}
        warnings = (*self.warnings, *job.warnings)
        return replace(self, **form_fields(form, error), parameters=parameters, warnings=warnings)


def _unpickle(state: dict[str, Any]) -> Tucker:
    state["factors"] = with_identities(state["core"], state["factors"])
    return Tucker(**state)
