"""Make, store and open a result of either kind. Packing is imported only where it is needed."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from spartucker.api import engine
from spartucker.api.tucker import Tucker
from spartucker.files.locations import Location
from spartucker.options import MethodOptions, ReadOptions
from spartucker.runtime.job import Job
from spartucker.store.results import open_result, read_result, write_result

if TYPE_CHECKING:
    from spartucker.api.compressed import Compressed
    from spartucker.api.origin import Origin


def make(
    source: Any,
    read: ReadOptions,
    options: MethodOptions,
    job: Job,
    origin: "Callable[[], Origin | None]" = lambda: None,
) -> "Tucker | Compressed":
    """Compress one source. The `origin` that will be stored with it counts toward a size."""
    if not options.is_packed:
        return engine.decompose(source, read, options, job)
    from spartucker.api.shrinking import shrink

    return shrink(source, read, options, job, origin)


def store(result: "Tucker | Compressed", target: Location, **how: Any) -> None:
    """Write a result in its format."""
    if isinstance(result, Tucker):
        write_result(result, target, **how)
    else:
        from spartucker.store.packed import write_packed

        write_packed(result.packed, target, **how)


def load(path: Location, *, lazy: bool = False) -> "Tucker | Compressed":
    """Open a stored result, and check all of it against its digests.

    With `lazy`, rows of the factors and blocks of entries are read, and checked, only when they
    are needed.
    """
    if not (opened := open_result(path)).is_packed:
        return Tucker(*read_result(opened, lazy=lazy))
    from spartucker.api.compressed import Compressed
    from spartucker.store.packed import read_packed

    return Compressed(read_packed(opened, lazy=lazy))
