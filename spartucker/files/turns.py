"""One run at a time replaces an output, with no help from the file system's locks.

A run puts an entry with its name into a hidden folder, and has the turn if that is the only one.
Entries are evicted if their run is dead, or has given no sign of life for a while. So that this is
safe, a run that has only stalled must find that it cannot go on.
"""

import hashlib
import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from spartucker.files import owners

PATIENCE_SECONDS = 30.0

_PREFIX = ".spartucker-turn-"
_OVERTAKEN = "this run stalled, and another took its turn to replace the output; run again"


@contextmanager
def local_turn(staged: Path, path: Path) -> Iterator[Path]:
    """Wait for the turn at `path`, and give the place that `staged` has been moved to.

    That place is itself an entry, so an evicted run has nothing left to install.
    """
    folder, name = path.with_name(_folder_name(path.name)), owners.new_name()
    claim, ready = folder / name, folder / f"{name}.new"

    def entries() -> dict[str, Any]:
        with suppress(FileNotFoundError):
            return dict.fromkeys(entry.name for entry in folder.iterdir())
        return {}

    def evict(names: list[str]) -> None:
        for each in names:  # A rename takes all of an entry or nothing; deleting might take half.
            with suppress(FileNotFoundError):
                (folder / each).replace(staged.with_name(each))
        with suppress(OSError):
            folder.rmdir()

    def enter() -> None:
        with suppress(FileExistsError, FileNotFoundError):  # Another run is at it too.
            folder.mkdir()
            claim.touch()

    try:
        _wait(name, enter, entries, evict)
        try:
            staged.replace(ready)
            if not claim.exists():
                raise OSError(_OVERTAKEN)
            yield ready
        except OSError as error:
            if claim.exists():
                raise
            raise OSError(_OVERTAKEN) from error
    finally:
        with suppress(OSError):
            evict([ready.name, name])


@contextmanager
def remote_turn(system: Any, parent: str, output: str) -> Iterator[Callable[[], None]]:
    """Wait for the turn at an output of an fsspec file system. Give a check that it still lasts."""
    folder, name = f"{parent}/{_folder_name(output)}", owners.new_name()
    is_over = threading.Event()

    def entries() -> dict[str, Any]:
        system.invalidate_cache()
        found = {}
        for key in system.find(folder):
            with suppress(FileNotFoundError):
                found[key.rpartition("/")[2]] = system.cat_file(key)
        return found

    def evict(names: list[str]) -> None:
        for each in names:
            with suppress(FileNotFoundError):
                system.rm_file(f"{folder}/{each}")

    def enter() -> None:
        make_folder(system, folder)
        system.pipe_file(f"{folder}/{name}", os.urandom(8))

    def confirm() -> None:
        if list(entries()) != [name]:
            raise OSError(_OVERTAKEN)

    def show_life() -> None:
        while not is_over.wait(PATIENCE_SECONDS / 4):
            with suppress(Exception):
                confirm()
                enter()

    pulse = threading.Thread(target=show_life, daemon=True)
    try:
        _wait(name, enter, entries, evict)
        pulse.start()
        yield confirm
    finally:
        is_over.set()
        if pulse.is_alive():
            pulse.join()
        with suppress(Exception):
            evict([name])
            remove_folder(system, folder)


def make_folder(system: Any, folder: str) -> None:
    """Object stores have no folders, and asking S3 for one would create a missing bucket."""
    if not system.async_impl:
        system.makedirs(folder, exist_ok=True)


def remove_folder(system: Any, folder: str) -> None:
    """Remove a folder if it is empty, and is not just a prefix."""
    if not system.async_impl:
        with suppress(OSError):
            system.rmdir(folder)


def _folder_name(output: str) -> str:
    return _PREFIX + hashlib.sha256(os.fsencode(output.casefold())).hexdigest()[:16]


def _wait(
    name: str,
    enter: Callable[[], None],
    entries: Callable[[], dict[str, Any]],
    evict: Callable[[list[str]], None],
) -> None:
    # Clocks differ between nodes, so silence is measured on this one.
    seen, since, pause = None, time.monotonic(), 0.002
    while True:
        if not (others := entries()):
            enter()
            if list(entries()) == [name]:
                return
            evict([name])
        now = time.monotonic()
        if others != seen:
            seen, since = others, now
        if now - since > PATIENCE_SECONDS and not others:
            raise OSError("the file system does not list the files that are written to it")
        if others and (now - since > PATIENCE_SECONDS or all(map(owners.is_dead, others))):
            evict(sorted(others))
        time.sleep(random.SystemRandom().uniform(0, pause))
        pause = min(2 * pause, 0.5)
