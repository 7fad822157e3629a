"""Hold BLAS to one thread while any job runs: the job's own threads fill the cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _Holders:
    lock = threading.Lock()
    count = 0
    limits: Any = None


@cache
def _controller() -> ThreadpoolController:
    # Finding the libraries takes milliseconds. NumPy's, the one in use, is loaded by now.
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The last holder to leave restores the caller's setting."""
    with _Holders.lock:
        if not _Holders.count:
            _Holders.limits = _controller().limit(limits=1, user_api="blas")
        _Holders.count += 1
    try:
        yield
    finally:
        with _Holders.lock:
            _Holders.count -= 1
            if not _Holders.count:
                _Holders.limits.restore_original_limits()
