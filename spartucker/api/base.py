"""What every kind of result offers: its record, selections, and indexing like a NumPy array."""

import math
import os
from operator import attrgetter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spartucker.api import indexing, notebook
from spartucker.api.comparing import error_against
from spartucker.api.inputs import open_like, reading_job
from spartucker.api.pickles import register_old_modules
from spartucker.api.selection.public import Selectable, Selection
from spartucker.errors import BudgetError, InputError
from spartucker.runtime.job import Job, reporting
from spartucker.sizes import format_size
from spartucker.store import write_stored
from spartucker.store.result import StoredResult

register_old_modules()


def view(path: str) -> Any:
    """A read-only attribute that shows a part of the numbers or of the record."""
    return property(attrgetter(f"_stored.{path}"))


# bytes; measuring the budget would take longer than fetching so few cells
_ALWAYS_FITS = 1 << 16


class Approximation(Selectable):
    """A tensor's stand-in, whose cells are computed when they are asked for."""

    _stored: StoredResult

    record = view("record")
    shape = view("shape")
    rank = view("rank")
    core_nnz = view("core_nnz")
    uncompressed = view("uncompressed")
    relative_error = view("record.relative_error")
    error_is_bound = view("record.error_is_bound")
    method = view("record.method")
    parameters = view("record.parameters")
    source_nnz = view("record.source_nnz")
    source_norm = view("record.source_norm")
    labels = view("record.labels")
    mode_names = view("record.mode_names")
    warnings = view("record.warnings")
    not_kept = view("not_kept")
    holdout_rmse = property(lambda self: self.parameters.get("holdout_rmse"))
    baseline_rmse = property(lambda self: self.parameters.get("baseline_rmse"))

    @classmethod
    def _of(cls, stored: StoredResult) -> Self:
        result = cls.__new__(cls)
        result._stored = stored
        return result

    @property
    def _selection(self) -> Selection:
        return Selection(self._stored)

    def _repr_html_(self) -> str:
        return notebook.html_of(self._stored, type(self).__name__)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a compressed tensor has no dense array to share")
        return np.asarray(self.todense(), dtype)

    def __getitem__(self, key: Any) -> Any:
        indices, shape, paired = indexing.resolve(key, self.shape)
        with Job() as job:
            need = math.prod(shape) * (8 * len(indices) + 8 if paired else 8)
            if need > _ALWAYS_FITS and need > job.room:
                raise BudgetError(
                    f"a dense block of shape {shape} takes {format_size(need)}, and only "
                    f"{format_size(job.room)} can be spared; take a smaller slice, or use values_at"
                )
            if not paired:
                return self._stored.cells(indices, job).reshape(shape)[()]
            indices = [np.broadcast_to(each, shape).reshape(-1) for each in indices]
            return self._stored.values_at(indices, job).reshape(shape)[()]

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
            return self._stored.values_at(indices, job)

    def todense(self) -> np.ndarray:
        """The whole approximation, if it fits in memory."""
        return self[...]

    def error(self, tensor: Any, **options: Any) -> float:
        """The exact ‖tensor − self‖ / ‖tensor‖, for any tensor of this shape.

        The tensor is rescaled as the source was. With missing values, only observed cells count.
        """
        read, job = reading_job(options)
        with reporting(job):
            error, *_ = error_against(self._stored, open_like(self._stored, tensor, read, job))
            if error.is_bound:
                job.warn("the error is too small to tell at this size, so this is a bound on it")
            return error.value

    def append(
        self, new_data: Any, mode: int | str, *, again: bool = False, **options: Any
    ) -> Self:
        """A result that also holds new slices at the end of a mode. This one stays as it is.

        `new_data` counts that mode from its own first slice, or has labels. The error of the new
        slices alone is `parameters["last_append_error"]`.
        """
        from spartucker.api.appending import append  # It loads the codecs.

        read, job = reading_job(options)
        with reporting(job):
            return self._of(append(self._stored, new_data, mode, read, job, again).result)

    def factor_frame(self, mode: int | str) -> Any:
        """A mode's factor as a pandas frame, with its labels as the index."""
        return notebook.factor_frame(self._stored, self._stored.mode_number(mode))

    def plot(self) -> Any:
        """A Matplotlib figure of the core and the leading factor columns, or of the entries."""
        from spartucker.plots.canvas import new_figure
        from spartucker.plots.overview import draw_stored

        with new_figure() as figure:
            draw_stored(figure, self._stored, type(self).__name__)
        return figure

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a Zarr store, all or nothing. A name that ends in .zarr.zip gives one file.

        `force` replaces an earlier result.
        """
        write_stored(self._stored, path, force=force)
