"""Values on their way between the processes of a cluster."""

import pickle
from functools import cached_property
from typing import Any

import numpy as np

from spartucker.runtime.arena import pages

SMALL_BYTES = 1 << 16


class Parcel:
    """A value that Dask can neither search for tasks nor rebuild on its scheduler."""

    def __init__(self, content: Any) -> None:
        import cloudpickle

        self._buffers: list[np.ndarray] = []
        self._pickled = cloudpickle.dumps(content, 5, buffer_callback=self._set_aside)
        self.nbytes = len(self._pickled) + sum(map(len, self._buffers))

    def _set_aside(self, buffer: pickle.PickleBuffer) -> bool:
        """Keep a large array out of the pickle, uncopied. Returns whether it stays inside."""
        if len(buffer.raw()) < SMALL_BYTES:
            return True
        self._buffers.append(np.frombuffer(buffer.raw(), np.uint8))
        return False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).copy().items() if name != "content"}

    @cached_property
    def content(self) -> Any:
        """The value. Its large arrays start on cache lines, which the kernels are faster on."""
        return pickle.loads(self._pickled, buffers=map(_aligned, self._buffers))


def _aligned(buffer: np.ndarray) -> np.ndarray:
    copy = pages(len(buffer))
    copy[...] = buffer
    return copy
