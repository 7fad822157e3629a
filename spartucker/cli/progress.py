"""A job's progress on standard error: a bar on a terminal, and only the notices elsewhere."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from spartucker.cli import output
from spartucker.options import RunOptions
from spartucker.printable import printable, shortened
from spartucker.runtime.progress import Progress

if TYPE_CHECKING:
    import rich.progress

    from spartucker.runtime.job import Job

_FRAME_SECONDS = 0.2


class _Notices(Progress):
    def notice(self, message: str) -> None:
        output.note(message)


class _Bar(_Notices):
    def __init__(self, display: "rich.progress.Progress", subject: str) -> None:
        self._display = display
        self._subject = shortened(printable(subject), 36)
        self._title = self._subject
        self._task = display.add_task(self._title, total=None)
        self._done, self._since = 0.0, time.monotonic()

    def phase(self, name: str) -> None:
        self._title = f"{self._subject}: {name}"
        self._restart()

    def update(self, done: float, total: float | None) -> None:
        # A restart redraws at once, which would outweigh the many short passes of a small job.
        if done < self._done and time.monotonic() > self._since + _FRAME_SECONDS:
            self._restart()
        self._done = done
        self._display.update(self._task, completed=done, total=total)

    def _restart(self) -> None:
        """A phase may have several passes, and each gets its own estimate of the time left."""
        self._display.remove_task(self._task)
        self._task = self._display.add_task(self._title, total=None)
        self._done, self._since = 0.0, time.monotonic()


@contextmanager
def shown_progress(subject: str) -> Iterator[Progress]:
    """Show the progress of the work on `subject`, and leave no trace of the bar afterwards."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield _Notices()
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=24),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(compact=True),
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=1 / _FRAME_SECONDS,
        disable=not console.is_interactive,
    ) as display:
        yield _Bar(display, subject)


@contextmanager
def shown_job(subject: str, options: RunOptions) -> Iterator["Job"]:
    """Run a job whose progress is shown, and print its warnings however it ends."""
    from spartucker.runtime.job import Job

    with shown_progress(subject) as progress, Job(options, progress) as job:
        try:
            yield job
        finally:
            output.warn(*job.warnings)
