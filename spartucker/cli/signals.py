"""Ctrl-C, SIGTERM and a closed terminal: unwind the main thread, then die of the signal."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from spartucker.cli import output

# `timeout` and `make` deliver a signal twice, and the second must not break into the cleanup.
GRACE_SECONDS = 2.0
_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class _Stopper:
    """Raises KeyboardInterrupt, which `except Exception` lets by, for every signal alike."""

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self._deaf_until = 0.0

    def on_signal(self, number: int, frame: FrameType | None) -> None:
        if time.monotonic() >= self._deaf_until:
            self._deaf_until = time.monotonic() + GRACE_SECONDS
            self.received = signal.Signals(number)
            raise KeyboardInterrupt

    def on_unraisable(self, event: "sys.UnraisableHookArgs") -> None:
        """Try again when the exception is lost in a finalizer or in a callback from LLVM."""
        if self.received is None:
            sys.__unraisablehook__(event)
        elif issubclass(event.exc_type, KeyboardInterrupt):
            self._deaf_until = 0.0
            threading.Timer(0.02, _thread.interrupt_main, [self.received]).start()


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Let every `with` block inside clean up on a signal, and then end the process by it."""
    stopper = _Stopper()
    # A signal that the caller ignores, as `nohup` does, stays ignored.
    heeded = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    for number in heeded:
        signal.signal(number, stopper.on_signal)
    sys.unraisablehook = stopper.on_unraisable
    try:
        yield
    finally:
        for number in heeded:
            signal.signal(number, signal.SIG_DFL)
        if stopper.received is not None:
            output.fail(f"stopped by {stopper.received.name}")
            # A shell ends a loop only when its command dies of the signal, not when it exits.
            signal.raise_signal(stopper.received)
