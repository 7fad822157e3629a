"""What every kind of result offers: its record, and indexing like a NumPy array."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spartucker.api import indexing
from spartucker.errors import BudgetError, InputError, OptionError
from spartucker.options.settings import whole
from spartucker.runtime.job import Job, reporting
from spartucker.sizes import format_size
from spartucker.tensors.decomposition import Error
from spartucker.tensors.result import Record


def view(path: str) -> Any:
    """A read-only attribute that shows a part of the numbers or of the record."""
    return property(attrgetter(path))


class Approximation(ABC):
    """A tensor's stand-in, whose cells are computed when they are asked for."""

    record: Record
    shape: tuple[int, ...]
    rank: tuple[int, ...]
    uncompressed: tuple[int, ...]

    relative_error = view("record.relative_error")
    error_is_bound = view("record.error_is_bound")
    method = view("record.method")
    parameters = view("record.parameters")
    source_nnz = view("record.source_nnz")
    source_norm = view("record.source_norm")
    labels = view("record.labels")
    mode_names = view("record.mode_names")
    warnings = view("record.warnings")

    @abstractmethod
    def _evaluate(self, indices: Sequence[np.ndarray], paired: bool, job: Job) -> np.ndarray:
        """The values of single entries if the indices are `paired`, else of all combinations."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a compressed tensor has no dense array to share")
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
            return self._evaluate(indices, paired, job).reshape(shape)[()]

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
            return self._evaluate(indices, True, job)

    def todense(self) -> np.ndarray:
        """The whole approximation, if it fits in memory."""
        return self[...]

    def append(
        self, new_data: Any, mode: int | str, *, again: bool = False, **options: Any
    ) -> Self:
        """A result that also holds new slices at the end of a mode. This one stays as it is.

        `new_data` counts that mode from its own first slice, or has labels. The error of the new
        slices alone is `parameters["last_append_error"]`.
        """
        from spartucker.api.appending import append
        from spartucker.api.inputs import reading_job

        read, job = reading_job(options)
        with reporting(job):
            return append(self, new_data, mode, read, job, again).result

    def _mode(self, mode: int | str) -> int:
        order, names = len(self.shape), self.mode_names or ()
        if isinstance(mode, str):
            if mode not in names:
                choices = (
                    f"one of {', '.join(names)}" if names else "a number: the modes have no names"
                )
                raise OptionError(f"`mode` must be {choices}; got {mode!r}")
            return names.index(mode)
        if whole("mode", mode, -order) >= order:
            raise OptionError(
                f"`mode` must be from 0 to {order - 1} in Python, "
                f"and from 1 to {order} on the command line"
            )
        return mode % order

    @staticmethod
    def _told(error: Error, job: Job) -> float:
        if error.is_bound:
            job.warn("the error is too small to tell at this size, so this is a bound on it")
        return error.value
