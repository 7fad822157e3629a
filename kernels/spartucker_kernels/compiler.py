"""Turn an annotated function into a kernel: one signature, compiled on demand, cached on disk."""

import hashlib
import inspect
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Annotated, Any, get_args

import numba
import numpy as np
from numba import types
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock


def _array(dtype: Any, ndim: int, *, writable: bool = False) -> Any:
    return types.Array(dtype, ndim, "C", readonly=not writable)


# All are C-contiguous. A kernel writes only to the `...Out` ones.
Bytes = Annotated[np.ndarray, _array(types.uint8, 1)]
BytesOut = Annotated[np.ndarray, _array(types.uint8, 1, writable=True)]
Indices = Annotated[np.ndarray, _array(types.uint32, 1)]
IndicesOut = Annotated[np.ndarray, _array(types.uint32, 1, writable=True)]
Coords = Annotated[np.ndarray, _array(types.uint32, 2)]
CoordsOut = Annotated[np.ndarray, _array(types.uint32, 2, writable=True)]
Integers = Annotated[np.ndarray, _array(types.int64, 1)]
IntegersOut = Annotated[np.ndarray, _array(types.int64, 1, writable=True)]
Words = Annotated[np.ndarray, _array(types.uint64, 1)]
WordsOut = Annotated[np.ndarray, _array(types.uint64, 1, writable=True)]
Vector = Annotated[np.ndarray, _array(types.float64, 1)]
VectorOut = Annotated[np.ndarray, _array(types.float64, 1, writable=True)]
Matrix = Annotated[np.ndarray, _array(types.float64, 2)]
MatrixOut = Annotated[np.ndarray, _array(types.float64, 2, writable=True)]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}

# Kernels allocate nothing, so they do without Numba's reference counts and the runtime for them.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

# Numba notices edits to a kernel's own file only. These are the other files that shape its code.
_SHARED = hashlib.sha256(
    b"".join(
        Path(__file__).with_name(name).read_bytes()
        for name in ("compiler.py", "lanes.py", "parse_bits.py")
    )
).hexdigest()[:8]


class Kernel:
    """A function that runs without the GIL, and whose annotations are its only signature."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.__doc__ = function.__doc__
        function.__qualname__ += f"_{_SHARED}"
        self._compiled: Any = None
        self._lock = threading.Lock()

    def load(self) -> Any:
        """Read the machine code from the cache, or compile it."""
        with self._lock:
            if self._compiled is None:
                signature = tuple(
                    _SCALARS.get(parameter.annotation) or get_args(parameter.annotation)[1]
                    for parameter in inspect.signature(self.function).parameters.values()
                )
                self._compiled = self._from_cache(signature) or self._compile(signature)
        return self._compiled

    def _from_cache(self, signature: tuple[Any, ...]) -> Any:
        """Numba's own route first imports all that it can compile: half a second, and 50 MB.

        This one uses its internals, so any failure falls back on that route.
        """
        with suppress(Exception), global_compiler_lock:
            dispatcher = numba.njit(cache=True, **_OPTIONS)(self.function)
            dispatcher.add_overload(
                dispatcher._cache._load_overload(signature, dispatcher.targetctx)
            )
            dispatcher.disable_compile()
            return dispatcher
        return None

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        try:
            with suppress(UnpicklingError, EOFError):
                return numba.njit([signature], cache=True, **_OPTIONS)(self.function)
            # A crash has cut a file of the cache short. This call empties the kernel's index.
            numba.njit(cache=True, **_OPTIONS)(self.function).recompile()
            return numba.njit([signature], cache=True, **_OPTIONS)(self.function)
        except (RuntimeError, OSError):  # There is nowhere to keep a cache.
            return numba.njit([signature], **_OPTIONS)(self.function)

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.load())(*arguments)


_kernels: list[Kernel] = []


def kernel(function: Callable[..., Any]) -> Kernel:
    """Make `function` a kernel that Python calls."""
    _kernels.append(Kernel(function))
    return _kernels[-1]


def helper(function: Callable[..., Any]) -> Any:
    """Make `function` callable from the kernels of its own file."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._pending = [announce]

    def on_start(self, _: Any) -> None:
        if self._pending:
            self._pending.pop()()

    def on_end(self, _: Any) -> None:
        pass


def load_kernels(announce: Callable[[], None], kernels: Iterable[Kernel] = _kernels) -> None:
    """Load the kernels imported so far, and call `announce` if that takes a compilation."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        for each in kernels:
            each.load()
