"""Coded bytes that may outlive their job: in memory while they are few, then in a nameless file."""

import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any

from spartucker.runtime.storage import scratch_failure

_IN_MEMORY = 1 << 22


class Tape:
    """Bytes that are appended by one thread, and then read by any."""

    name = "the result"

    def __init__(self, folder: Path | None = None, content: bytes = b"") -> None:
        self._folder = folder or Path(tempfile.gettempdir())
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(self._folder))  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._size = 0
        self.append(content)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tape, (None, self.read(slice(0, self._size)))

    def append(self, content: bytes) -> slice:
        """Add bytes, and say where they are."""
        try:
            if self._size <= _IN_MEMORY < self._size + len(content):
                self._folder.mkdir(parents=True, exist_ok=True)
            self._file.seek(self._size)
            self._file.write(content)
            self._file.flush()
        except OSError as error:
            raise scratch_failure(self._folder / "tape", error) from error
        self._size += len(content)
        return slice(self._size - len(content), self._size)

    def read(self, span: slice) -> bytes:
        """Some of the bytes."""
        with self._lock:
            self._file.seek(span.start)
            return self._file.read(span.stop - span.start)
