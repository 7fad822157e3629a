"""Private folders that vanish with their run, or with the next one if theirs was killed."""

import os
import shutil
import tempfile
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from spartucker.errors import StoreError

_LOCK = "spartucker-owner"

# A folder with a lock and no mark may belong to a run that is just starting.
_GRACE_SECONDS = 60


class Scratch:
    """A folder in `parent`, made on first use and locked for as long as its process lives."""

    def __init__(
        self, parent: str | os.PathLike[str] | None = None, prefix: str = "spartucker-"
    ) -> None:
        self.parent = Path(tempfile.gettempdir() if parent is None else parent).absolute()
        self._prefix = prefix
        self._folder: Path | None = None
        self._owner: FileLock | None = None
        self._guard = threading.Lock()

    def __enter__(self) -> Self:
        with suppress(OSError):
            for folder in self.parent.glob(f"{self._prefix}*"):
                _reclaim(folder)
        return self

    def __exit__(self, *_: object) -> None:
        if self._folder is not None:
            _empty(self._folder)
            if self._owner is not None:
                self._owner.release()
            shutil.rmtree(self._folder, ignore_errors=True)
            self._folder = self._owner = None

    @property
    def folder(self) -> Path:
        """The folder itself."""
        with self._guard:
            if self._folder is None:
                try:
                    self.parent.mkdir(parents=True, exist_ok=True)
                    self._folder = Path(tempfile.mkdtemp(prefix=self._prefix, dir=self.parent))
                    self._owner = _claim(self._folder)
                except OSError as error:
                    raise StoreError(
                        f"cannot write in {self.parent}: {error.strerror or error}; "
                        "choose another folder"
                    ) from error
            return self._folder

    def file(self, suffix: str = "") -> Path:
        """A path in the folder that nothing else has."""
        return self.folder / f"{uuid.uuid4().hex}{suffix}"

    def free_bytes(self) -> int:
        """The room left on the folder's disk."""
        existing = next(path for path in (self.parent, *self.parent.parents) if path.exists())
        return shutil.disk_usage(existing).free


def _claim(folder: Path) -> FileLock:
    # The mark appears only once the lock is held, so an unlocked, marked folder is a dead one.
    lock = FileLock(folder / f"{_LOCK}.lock", thread_local=False)
    lock.acquire()
    (folder / _LOCK).touch()
    return lock


def _reclaim(folder: Path) -> None:
    with suppress(OSError, Timeout):
        if folder.is_symlink():
            return
        if (folder / _LOCK).exists():
            with FileLock(folder / f"{_LOCK}.lock", timeout=0):
                _empty(folder)
            shutil.rmtree(folder, ignore_errors=True)
        elif time.time() - folder.stat().st_mtime > _GRACE_SECONDS:
            names = {path.name for path in folder.iterdir()}
            if names == {f"{_LOCK}.lock"}:
                shutil.rmtree(folder, ignore_errors=True)


def _empty(folder: Path) -> None:
    """Remove all but the mark, so that a clean-up that is cut short can be finished later."""
    with suppress(OSError):
        for path in folder.iterdir():
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path, ignore_errors=True)
            elif not path.name.startswith(_LOCK):
                path.unlink(missing_ok=True)
