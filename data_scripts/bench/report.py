"""Turn the benchmark's measurements into tables."""

import re
from collections.abc import Mapping, Sequence
from statistics import median

from data_scripts.bench.measure import Measurement
from data_scripts.bench.rows import ROWS, Row
from data_scripts.markdown import table
from spartucker.sizes import format_size, parse_size

Results = Mapping[str, Sequence[Measurement]]


def middle(runs: Sequence[Measurement], key: str) -> float | None:
    """Give the median of a figure over the runs that have it."""
    values = [run[key] for run in runs if run.get(key) is not None]
    return median(values) if values else None


def targets(row: Row, runs: Sequence[Measurement]) -> dict[str, bool]:
    """Say of each of a row's targets whether it is met. A missing figure meets none."""

    def within(value: float | None, limit: float) -> bool:
        return value is not None and value <= limit and "failure" not in runs[-1]

    met = {}
    if row.ratio_limit:
        met[f"ratio ≤ {row.ratio_limit:.3g}"] = within(middle(runs, "ratio"), row.ratio_limit)
    if row.seconds_limit:
        met[f"≤ {row.seconds_limit:g} s"] = within(middle(runs, "seconds"), row.seconds_limit)
    if row.memory:
        met[f"peak ≤ {row.memory}"] = within(_peak(runs), parse_size(row.memory))
    if row.error_limit:
        limit = row.error_limit * (middle(runs, "other_error") or 0)
        met[f"error ≤ {row.error_limit}× theirs"] = within(middle(runs, "relative_error"), limit)
    if row.setting == "dask":
        met["no restart"] = within(sum(run["restarts"] for run in runs), 0)
    if row.setting == "cold":
        met["says so"] = all(run.get("compiled") for run in runs)
    return met


def sections(results: Results, scale: float) -> dict[str, str]:
    """Give the machine and every measured row, in Markdown."""
    measured = [(row, results[row.name]) for row in ROWS if row.name in results and row.input]
    size = "Full size." if scale == 1 else f"Generated inputs at {scale:g} of their full size."
    header = ["row", "run", "rounds", "seconds", "ratio", "to", "peak", "error", "targets", "notes"]
    lines: dict[str, list[list[object]]] = {"speed": [], "peers": [], "calls": [], "memory": []}
    for row, runs in measured:
        lines[_section(row)].append(_cells(row, runs, scale == 1))
    machines = [_machine(run["machine"]) for run in results.get("machine", []) if "machine" in run]
    method = f"{size} Seconds and ratios are medians over the rounds; the peak is the largest."
    return {
        "machine": " ".join([*machines, method]),
        **{name: _without_empty_columns(header, cells) for name, cells in lines.items()},
    }


def _section(row: Row) -> str:
    if row.clock == "call":
        return "calls"
    if row.peer or row.name == "people":
        return "peers"
    return "memory" if row.name.startswith("memory-") else "speed"


def _without_empty_columns(header: Sequence[str], lines: Sequence[Sequence[object]]) -> str:
    columns = [column for column in zip(header, *lines, strict=True) if any(column[1:])]
    kept = list(zip(*columns, strict=True))
    return table(kept[0], kept[1:]) if kept else ""


def _machine(machine: Measurement) -> str:
    return (
        f"{machine['processor']}, {machine['cores']} cores, "
        f"{format_size(machine['memory_bytes'])}; {machine['software']}."
    )


def _cells(row: Row, runs: Sequence[Measurement], judged: bool) -> list[object]:
    verdicts = [
        f"{what}: {'met' if met else '**missed**'}" for what, met in targets(row, runs).items()
    ]
    notes = (
        [re.sub(r"^(\w+\.)*_?", "failed: ", failure)]
        if (failure := runs[-1].get("failure"))
        else []
    )
    if row.setting == "dask":
        worker_peak = format_size(max(run["worker_peak_bytes"] for run in runs))
        notes += [f"{sum(run['restarts'] for run in runs)} restarts; a worker's peak {worker_peak}"]
    if row.setting != "cold" and any(run.get("compiled") for run in runs):
        notes += ["a round included compilation"]
    return [
        row.name,
        row.title,
        len(runs),
        _number(middle(runs, "seconds"), ".3g"),
        _number(middle(runs, "ratio"), ".2f"),
        row.against or "",
        format_size(_peak(runs)),
        _number(middle(runs, "relative_error"), ".4g"),
        "; ".join(verdicts) if judged else "",
        "; ".join(notes),
    ]


def _peak(runs: Sequence[Measurement]) -> int:
    return max(run["peak_bytes"] for run in runs)


def _number(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)
