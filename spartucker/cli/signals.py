"""Ctrl-C, SIGTERM and a closed terminal: unwind the main thread, then die of the signal."""

import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from spartucker.cli import output

# `timeout` and `make` deliver a signal twice, and the second must not break into the cleanup.
GRACE_SECONDS = 2.0
REPEAT_SECONDS = 0.05
_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class _Stopper:
    """Raises KeyboardInterrupt, which `except Exception` lets by, for every signal alike."""

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self._raised_at: float | None = None
        self._arrivals, self.wakeup = socket.socketpair()
        self.wakeup.setblocking(False)

    def on_signal(self, number: int, frame: FrameType | None) -> None:
        if self._raised_at is None or time.monotonic() > self._raised_at + GRACE_SECONDS:
            self.received, self._raised_at = signal.Signals(number), time.monotonic()
            raise KeyboardInterrupt

    def on_unraisable(self, event: "sys.UnraisableHookArgs") -> None:
        """Try again when the exception is lost in a finalizer or in a callback from LLVM."""
        if self.received is None:
            sys.__unraisablehook__(event)
        elif issubclass(event.exc_type, KeyboardInterrupt):
            self._raised_at = None
            self.wakeup.send(bytes([self.received]))

    def insist(self) -> None:
        """Repeat a signal until the main thread has acted on it.

        A signal that arrives between two system calls of one buffered read interrupts neither, so
        on a silent pipe or socket its handler would never run.
        """
        with self._arrivals:
            while arrived := self._arrivals.recv(1):
                time.sleep(REPEAT_SECONDS)
                if arrived[0] in _SIGNALS and self._raised_at is None:
                    _signal_main_thread(arrived[0])


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Let every `with` block inside clean up on a signal, and then end the process by it."""
    stopper = _Stopper()
    # A signal that the caller ignores, as `nohup` does, stays ignored.
    heeded = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    sys.unraisablehook = stopper.on_unraisable
    signal.set_wakeup_fd(stopper.wakeup.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=stopper.insist, name="signals", daemon=True).start()
    try:
        for number in heeded:
            signal.signal(number, stopper.on_signal)
        yield
    finally:
        for number in heeded:
            signal.signal(number, signal.SIG_DFL)
        signal.set_wakeup_fd(-1)
        stopper.wakeup.close()
        if stopper.received is not None:
            output.fail(f"stopped by {stopper.received.name}")
            # A shell ends a loop only when its command dies of the signal, not when it exits.
            signal.raise_signal(stopper.received)


def _signal_main_thread(number: int) -> None:
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        signal.raise_signal(number)
