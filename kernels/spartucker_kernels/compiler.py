"""Turn an annotated function into a kernel: one signature, compiled on demand, cached on disk."""

import atexit
import hashlib
import inspect
import os
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Annotated, Any, get_args

import numba
import numpy as np
from numba import types
from numba.core import caching, registry
from numba.core.compiler_lock import global_compiler_lock


def _array(dtype: Any, ndim: int, *, writable: bool = False) -> Any:
    return types.Array(dtype, ndim, "C", readonly=not writable)


# All are C-contiguous. A kernel writes only to the `...Out` ones.
Bytes = Annotated[np.ndarray, _array(types.uint8, 1)]
BytesOut = Annotated[np.ndarray, _array(types.uint8, 1, writable=True)]
Shorts = Annotated[np.ndarray, _array(types.uint16, 1)]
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
SinglesOut = Annotated[np.ndarray, _array(types.float32, 1, writable=True)]
SingleMatrix = Annotated[np.ndarray, _array(types.float32, 2)]
FixedMatrixOut = Annotated[np.ndarray, _array(types.int32, 2, writable=True)]
Matrix = Annotated[np.ndarray, _array(types.float64, 2)]
MatrixOut = Annotated[np.ndarray, _array(types.float64, 2, writable=True)]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}

# Kernels allocate nothing, so they do without Numba's reference counts and the runtime for them.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

_LONGEST_COMPILATION = 60  # seconds; the slowest kernel takes 4

_NOT_KEPT = (
    "compiling kernels, as every run will: none are cached for this processor, and no cache can be "
    "written; run `spartucker warm` where it can write, or set NUMBA_CACHE_DIR to a lasting folder"
)

# Numba notices edits to a kernel's own file only. These are the other files that shape its code.
_SHARED = hashlib.sha256(
    b"".join(
        Path(__file__).with_name(name).read_bytes()
        for name in ("compiler.py", "lanes.py", "bits.py", "parse_numbers.py")
    )
).hexdigest()[:8]


class Kernel:
    """A function that runs without the GIL, and whose annotations are its only signature."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.__doc__ = function.__doc__
        function.__qualname__ += f"_{_SHARED}"
        self.folder: str | None = None  # Where its machine code is kept, once it is loaded.
        self._compiled: Any = None
        self._lock = threading.Lock()

    def load(self) -> Any:
        """Read the machine code from the cache, or compile it."""
        with self._lock:
            if self._compiled is None:
                if numba.config.DISABLE_JIT:
                    raise OSError(
                        "NUMBA_DISABLE_JIT is set, but spartucker's kernels run only when "
                        "compiled; unset it"
                    )
                signature = tuple(
                    _SCALARS.get(parameter.annotation) or get_args(parameter.annotation)[1]
                    for parameter in inspect.signature(self.function).parameters.values()
                )
                self._compiled = self._from_cache(signature) or self._compile_once(signature)
        return self._compiled

    def _compile_once(self, signature: tuple[Any, ...]) -> Any:
        """If another process is compiling it, wait for that one."""
        writable = _caches(self.function)[0]
        while _listeners:
            _listeners.pop()(bool(writable))
        with ExitStack() as stack:
            for cache in writable:
                name = f"{self.function.__module__}.{self.function.__name__}.lock"
                with suppress(OSError, NotImplementedError):  # Then both compile it.
                    stack.enter_context(_file_lock(Path(cache.cache_path, name)))
            return self._from_cache(signature) or self._compile(signature)

    def _from_cache(self, signature: tuple[Any, ...]) -> Any:
        """Numba's own route first imports all that it can compile: half a second, and 50 MB."""
        writable, read_only = _caches(self.function)
        for cache in writable + read_only:
            with suppress(Exception), global_compiler_lock:
                dispatcher = numba.njit(**_OPTIONS)(self.function)
                dispatcher.add_overload(cache._load_overload(signature, dispatcher.targetctx))
                dispatcher.disable_compile()
                self.folder = cache.cache_path
                return dispatcher
        return None

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        dispatcher = numba.njit([signature], **_OPTIONS)(self.function)
        for cache in _caches(self.function)[0]:
            with suppress(OSError), global_compiler_lock:  # The disk may be full.
                try:
                    cache.save_overload(signature, dispatcher.overloads[signature])
                except (UnpicklingError, EOFError):  # A crash has cut the kernel's index short.
                    cache.flush()
                    cache.save_overload(signature, dispatcher.overloads[signature])
                self.folder = cache.cache_path
        return dispatcher

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.load())(*arguments)


def _caches(function: Callable[..., Any]) -> tuple[list[Any], list[Any]]:
    """The cache that Numba would write, if any, and those that it passes over as read-only.

    This uses Numba's internals. If they change, kernels are compiled and not kept.
    """
    writable: list[Any] = []
    read_only = []
    with suppress(AttributeError):
        # NUMBA_CACHE_DIR, the package's __pycache__, and the user's cache folder.
        for place in caching.CompileResultCacheImpl._locator_classes[:3]:
            locator = type("Locator", (_AnyFolder, place), {})
            kind = type("Kind", (caching.CompileResultCacheImpl,), {"_locator_classes": [locator]})
            with suppress(RuntimeError):  # The variable is not set.
                cache = type("Cache", (caching.FunctionCache,), {"_impl_class": kind})(function)
                if not writable and _can_write(cache):
                    writable.append(cache)
                elif os.access(cache.cache_path, os.R_OK) and not _can_write(cache):
                    read_only.append(cache)
    return writable, read_only


class _AnyFolder:
    """Finds a cache even if it is read-only, or an image has rounded the times of its files."""

    _py_file: str

    @classmethod
    def from_function(cls: Any, function: Callable[..., Any], file: str) -> Any:
        is_unset = "UserProvided" in cls.__bases__[1].__name__ and not numba.config.CACHE_DIR
        return None if is_unset else cls(function, file)

    def get_source_stamp(self) -> bytes:
        return hashlib.sha256(Path(self._py_file).read_bytes()).digest()


def _file_lock(path: Path) -> Any:
    from filelock import FileLock

    return FileLock(path, timeout=_LONGEST_COMPILATION)


def _can_write(cache: Any) -> bool:
    try:
        cache._impl.locator.ensure_cache_path()
    except OSError:
        return False
    return True


_kernels: list[Kernel] = []
# What is called before the next compilation, with whether its outcome will be kept.
_listeners: list[Callable[[bool], None]] = []


def kernel(function: Callable[..., Any]) -> Kernel:
    """Make `function` a kernel that Python calls."""
    _kernels.append(Kernel(function))
    return _kernels[-1]


class _Helper(registry.CPUDispatcher):
    """Numba would compile a copy for each constant argument, which inlining specialises anyway."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


def helper(function: Callable[..., Any]) -> Any:
    """Make `function` callable from the kernels of its file, or from all if that is `_SHARED`."""
    options = {"nopython": True, "forceinline": True, "no_cpython_wrapper": True}
    return _Helper(function, targetoptions=options | _OPTIONS)


def expect_kernels(announce: Callable[[], None], likely: Sequence[Kernel] = ()) -> None:
    """Call `announce` if a kernel has to be compiled, and have another core do the `likely` ones.

    Every kernel is still loaded only when it is first called.
    """

    def begin(is_kept: bool) -> None:
        if not is_kept:
            warnings.warn(_NOT_KEPT, RuntimeWarning, stacklevel=1)
            return
        announce()
        if names := [f"{it.function.__module__}:{it.function.__name__}" for it in likely]:
            _compile_elsewhere(names)

    _listeners[:] = [begin]


def _compile_elsewhere(names: Sequence[str]) -> None:
    """Numba compiles under the interpreter's lock, so this takes a process. It may fail."""
    quiet: Any = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    with suppress(OSError, TypeError):
        command = [sys.executable, "-P", str(Path(__file__).with_name("ahead.py")), *names]
        process = subprocess.Popen(command, **quiet)
        atexit.register(process.kill)
        threading.Thread(target=process.wait, daemon=True).start()


def all_kernels() -> list[Kernel]:
    """Those imported so far."""
    return list(_kernels)


def load_kernels() -> set[str | None]:
    """Load the kernels imported so far, and say where they are kept. None stands for nowhere."""
    for each in _kernels:
        each.load()
    return {each.folder for each in _kernels}
