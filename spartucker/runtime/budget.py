"""The cap on the resident size of the whole process, and what is left of it for a job."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from spartucker.errors import BudgetError
from spartucker.sizes import format_size, parse_size

# Python, NumPy, Numba and Zarr, in round figures.
_INTERPRETER = 200_000_000
_LEAST_WORK = 40_000_000

# The allocator, BLAS and the readers hold memory that no plan sees.
_UNSEEN_BYTES = 20_000_000
_UNSEEN_SHARE = 0.08


class Budget:
    """Measures the process as it is now, and so what a job may add to it."""

    def __init__(self, memory: int | str | None, warn: Callable[[str], None]) -> None:
        used = resident()
        if memory is None:
            self.limit = used + max(free_memory() // 2, _LEAST_WORK)
        else:
            self.limit = parse_size(memory)
        if used + _LEAST_WORK > self.limit:
            if self.limit < _INTERPRETER + _LEAST_WORK:
                least = max(min(used, _INTERPRETER) + _LEAST_WORK, 250_000_000)
                raise BudgetError(
                    f"Python and its libraries leave no room in {format_size(self.limit)}; "
                    f"raise `memory` to {format_size(least)} or more"
                )
            warn(
                f"this process already holds {format_size(used)}, so the memory budget of "
                f"{format_size(self.limit)} limits only what the job adds"
            )
            used = _INTERPRETER
        self._used = used + _UNSEEN_BYTES

    def available(self) -> int:
        """The bytes that the job may plan with."""
        return int((self.limit - self._used) * (1 - _UNSEEN_SHARE))

    def limit_for(self, count: float) -> float:
        """The limit under which `count` bytes would be available."""
        return self._used + count / (1 - _UNSEEN_SHARE)


def core_count() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def resident() -> int:
    """The resident size of this process."""
    return psutil.Process().memory_info().rss


def peak_resident() -> int:
    """The largest resident size that this process has had."""
    # getrusage would start from the size of the parent process.
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def free_memory() -> int:
    """What the machine can still give, or the container if that is less."""
    return min([psutil.virtual_memory().available, *container_room()])


def container_room(root: Path = Path("/")) -> list[int]:
    """The unused memory of each control group that limits this process."""
    rooms = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                mount, files, cache = "", ("max", "current"), "inactive_file"
            elif "memory" in controllers.split(","):
                mount, cache = "memory", "total_inactive_file"
                files = ("limit_in_bytes", "usage_in_bytes")
            else:
                continue
            path = Path(group.lstrip("/"))
            for level in (path, *path.parents):
                folder = root / "sys/fs/cgroup" / mount / level
                with suppress(OSError, ValueError):  # An unlimited group says "max".
                    limit, used = (int((folder / f"memory.{name}").read_text()) for name in files)
                    rooms.append(max(limit - used + _statistic(folder, cache), 0))
    return rooms


def _statistic(folder: Path, name: str) -> int:
    with suppress(OSError):
        words = (folder / "memory.stat").read_text().split()
        return int(dict(zip(words[::2], words[1::2], strict=False)).get(name, 0))
    return 0
