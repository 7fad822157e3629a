"""What `compress` reports of each input, and of a batch."""

from collections import Counter
from collections.abc import Sequence

from spartucker.api.summary import Failure, Summary
from spartucker.cli import output
from spartucker.cli.output import format_error, format_shape
from spartucker.sizes import format_size


def say_summary(summary: Summary) -> None:
    """Print the summary of a single input."""
    error = format_error(summary.relative_error, summary.error_is_bound)
    size = format_size(summary.output_bytes)
    if summary.input_bytes:
        size += f", {_share(summary)} of the input's {format_size(summary.input_bytes)}"
    output.say_fields(
        f"{summary.input} -> {summary.output}",
        [
            ("shape", f"{format_shape(summary.shape)}, {summary.nnz:,} nonzeros"),
            *column_fields(summary.mode_columns, summary.value_column),
            ("method", summary.method),
            ("rank", format_shape(summary.rank)),
            ("core nonzeros", f"{summary.core_nnz:,}"),
            ("relative error", error),
            ("size", size),
            ("time", f"{summary.seconds:.2f} s"),
            ("peak memory", format_size(summary.peak_memory_bytes)),
        ],
    )
    for caveat in _caveats(summary):
        output.say(f"Note: {caveat}.")


def column_fields(modes: Sequence[str] | None, value: str | None) -> list[tuple[str, str]]:
    """Which columns were read as what."""
    if not modes:
        return []
    is_plain = list(modes) == [f"column {at + 1}" for at in range(len(modes))]
    listed = f"columns 1 to {len(modes)}" if is_plain else ", ".join(modes)
    return [("modes", listed), ("value", value or "the count of rows")]


def say_batch(outcomes: Sequence[Summary | Failure]) -> None:
    """Print a row for each input, and the count of each outcome."""
    columns = ["input", "status", "rank", "error", "size", "of input", "time", "output"]
    output.say_table(columns, map(_row, outcomes), left=(0, 1, 2, 7))
    counts = Counter(map(_status, outcomes))
    output.say(", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed")))
    for outcome in outcomes:
        for caveat in _caveats(outcome) if isinstance(outcome, Summary) else ():
            output.say(f"Note on {outcome.input}: {caveat}.")


def _status(outcome: Summary | Failure) -> str:
    if isinstance(outcome, Failure):
        return "failed"
    return "skipped" if outcome.skipped else "done"


def _row(outcome: Summary | Failure) -> list[str]:
    if isinstance(outcome, Failure):
        return [outcome.input, _status(outcome), *[""] * 6]
    return [
        outcome.input,
        _status(outcome),
        format_shape(outcome.rank),
        format_error(outcome.relative_error, outcome.error_is_bound),
        format_size(outcome.output_bytes),
        _share(outcome),
        "" if outcome.skipped else f"{outcome.seconds:.1f} s",
        outcome.output,
    ]


def _share(summary: Summary) -> str:
    if not summary.input_bytes:
        return ""
    percent = 100 * summary.output_bytes / summary.input_bytes
    return f"{percent:,.0f}%" if percent >= 10 else f"{percent:.2g}%"


def _caveats(summary: Summary) -> list[str]:
    caveats = []
    # A refit that finds nothing to fit ends at 1, give or take rounding.
    if summary.relative_error > 1 + 1e-9 and not summary.error_is_bound:
        caveats.append(
            "the error exceeds 1, which is worse than storing zeros; --refit 2 keeps it below 1"
        )
    if summary.input_bytes and summary.output_bytes > summary.input_bytes:
        caveats.append("the result is larger than the input")
    return caveats
