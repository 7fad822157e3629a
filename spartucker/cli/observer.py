"""Showing the work of `compress` as it goes."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass

from spartucker.api.batch import Observer, Request, is_batch, run_batch, run_one
from spartucker.api.summary import Failure, Summary
from spartucker.cli import output
from spartucker.cli.progress import shown_progress
from spartucker.cli.summary import say_batch, say_summary
from spartucker.runtime.progress import Progress


@dataclass
class _Terminal(Observer):
    names_inputs: bool
    note = staticmethod(output.note)

    def progress(self, source: str) -> AbstractContextManager[Progress]:
        return shown_progress(source)

    def warn(self, source: str, message: str) -> None:
        output.warn(output.about(source, message) if self.names_inputs else message)


def compress_all(
    inputs: Sequence[str], target: str | None, request: Request, as_json: bool
) -> bool:
    """Compress and report every input, and say whether all of them have a result."""
    terminal = _Terminal(is_batch(inputs, target))
    outcomes: list[Summary | Failure] = []
    with output.failure_as_json(inputs, as_json):
        if terminal.names_inputs:
            running: Iterable[Summary | Failure] = run_batch(inputs, target, request, terminal)
        else:
            running = [run_one(inputs[0], target, request, terminal)]
        for outcome in running:
            outcomes.append(outcome)
            if isinstance(outcome, Failure):
                output.fail(output.about(outcome.input, outcome.error))
            if as_json:
                output.say_json(asdict(outcome))
            elif isinstance(outcome, Summary) and not terminal.names_inputs:
                say_summary(outcome)
    if terminal.names_inputs and not as_json:
        say_batch(outcomes)
    return not any(isinstance(outcome, Failure) for outcome in outcomes)
