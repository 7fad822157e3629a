"""Turn the benchmark's measurements into tables and a plot."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median

from data_scripts.bench.measure import Measurement
from data_scripts.bench.rows import ROWS, Row
from data_scripts.figures import panels
from data_scripts.markdown import table
from spartucker.runtime.sizes import format_size, parse_size

Results = Mapping[str, Sequence[Measurement]]


def middle(runs: Sequence[Measurement], key: str) -> float | None:
    """Give the median of a figure over the runs that have it."""
    values = [run[key] for run in runs if run.get(key) is not None]
    return median(values) if values else None


def targets(row: Row, runs: Sequence[Measurement]) -> dict[str, bool]:
    """Say of each of a row's targets whether it is met. A missing figure meets none."""

    def within(value: float | None, limit: float) -> bool:
        return value is not None and value <= limit and not _failure(runs)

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
    """Give the machine, every measured row, and spartucker's time by phase, in Markdown."""
    measured = [(row, results[row.name]) for row in ROWS if row.name in results and row.input]
    size = "Full size." if scale == 1 else f"Generated inputs at {scale:g} of their full size."
    header = ["row", "run", "rounds", "seconds", "ratio", "to", "peak", "error", "targets", "notes"]
    lines: dict[str, list[list[object]]] = {"speed": [], "peers": [], "calls": [], "memory": []}
    for row, runs in measured:
        lines[_section(row)].append(_cells(row, runs, scale == 1))
    machines = [_machine(run["machine"]) for run in results.get("machine", []) if "machine" in run]
    method = f"{size} Seconds and ratios are medians over the rounds; the peak is the largest."
    timed = [(row, runs) for row, runs in measured if _section(row) == "speed" and row.against]
    return {
        "machine": " ".join([*machines, method]),
        **{name: _without_empty_columns(header, cells) for name, cells in lines.items()},
        "phases": _phases([(row, runs) for row, runs in timed if "phases" in runs[-1]]),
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
        f"{format_size(machine['memory_bytes'])}; {machine['software']}. Two threads read memory "
        f"at {format_size(machine['read_bytes_per_second'])}/s, copy it at "
        f"{format_size(machine['copy_bytes_per_second'])}/s (read plus written) and multiply "
        f"matrices at {machine['gemm_flops'] / 1e9:.0f} GFLOP/s."
    )


def _cells(row: Row, runs: Sequence[Measurement], judged: bool) -> list[object]:
    verdicts = [
        f"{what}: {'met' if met else '**missed**'}" for what, met in targets(row, runs).items()
    ]
    notes = [f"failed: {_without_module(failure)}"] if (failure := _failure(runs)) else []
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


def _phases(measured: Sequence[tuple[Row, Sequence[Measurement]]]) -> str:
    names = list(dict.fromkeys(name for _, runs in measured for name in runs[-1]["phases"]))
    lines = []
    for row, runs in measured:
        phases = [run["phases"] for run in runs if "phases" in run]
        each = 1e9 * median(run["seconds"] for run in runs) / runs[-1]["nnz"]
        lines.append(
            [row.name, f"{each:,.0f}", *(_number(middle(phases, n), ".2f") for n in names)]
        )
    return _without_empty_columns(["row", "ns per nonzero", *(f"{n} (s)" for n in names)], lines)


def plot(results: Results, target: Path) -> None:
    """Draw the time and memory of the whole processes that are measured against a yardstick."""
    rows = [
        row
        for row in ROWS
        if row.name in results
        and (row.against or "").endswith("-loadtxt")
        and middle(results[row.name], "ratio")
    ]
    if not rows:
        return
    titles = [row.title.replace("`", "") for row in rows]
    colours = ["0.65" if row.peer else "tab:blue" for row in rows]
    ratios = [middle(results[row.name], "ratio") for row in rows]
    peaks = [_peak(results[row.name]) / 1e9 for row in rows]
    with panels(target, 2, (11, 1 + 0.28 * len(rows)), sharey=True) as (time, memory):
        for axes, values, label in [
            (time, ratios, "time over numpy.loadtxt's (dashed)"),
            (memory, peaks, "peak resident size (GB)"),
        ]:
            axes.bar_label(
                axes.barh(titles, values, color=colours),
                fmt="%.2f",
                padding=2,
                bbox={"facecolor": "white", "linewidth": 0, "pad": 0.5},
            )
            axes.set(xlabel=label)
            axes.margins(x=0.15, y=0.02)
            axes.grid(axis="y", visible=False)
        time.axvline(1, color="0.2", linestyle="--", linewidth=1, zorder=1.5)
        time.invert_yaxis()


def _failure(runs: Sequence[Measurement]) -> str | None:
    return runs[-1].get("failure")


def _without_module(failure: str) -> str:
    return re.sub(r"^(\w+\.)+_?", "", failure)


def _peak(runs: Sequence[Measurement]) -> int:
    return max(run["peak_bytes"] for run in runs)


def _number(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)
