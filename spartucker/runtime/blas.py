"""Hold BLAS to one thread while any job runs: the job's own threads fill the cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits


class _Holders:
    lock = threading.Lock()
    count = 0
    limits: Any = None


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The last holder to leave restores the caller's setting."""
    with _Holders.lock:
        if not _Holders.count:
            _Holders.limits = threadpool_limits(1, "blas")
        _Holders.count += 1
    try:
        yield
    finally:
        with _Holders.lock:
            _Holders.count -= 1
            if not _Holders.count:
                _Holders.limits.restore_original_limits()
