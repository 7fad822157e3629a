"""Turn the benchmark's measurements into the tables of the docs."""

import re
from collections.abc import Callable, Sequence

from data_scripts.bench.measure import Measurement
from data_scripts.bench.report import Results, figure
from data_scripts.bench.row import Row
from data_scripts.bench.rows import ROWS
from data_scripts.markdown import table
from spartucker.sizes import format_size

_FIGURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "time": ("seconds", lambda seconds: f"{seconds:.{2 if seconds < 10 else 3}g} s"),
    "peak memory": ("peak_bytes", lambda count: format_size(int(count))),
    "disk": ("disk_bytes", lambda count: format_size(int(count))),
    "size": ("output_bytes", lambda count: format_size(int(count))),
    "entries": ("entry_bytes", lambda count: format_size(int(count))),
    "for an entry": ("nanoseconds", lambda time: f"{time:.0f} ns"),
    "error": ("relative_error", lambda error: f"{error:.4g}"),
    "RMSE": ("holdout_rmse", lambda error: f"{error:.1f}"),
    "over one run's size": ("size_ratio", lambda ratio: f"{ratio:.2f}"),
    "of the store read": ("share_read", lambda share: f"{share:.2%}"),
}
_SHOWN = {
    **dict.fromkeys(["exact", "within"], ("size",)),
    "effort": ["entries", "time"],
    "decoding": ["for an entry"],
    **dict.fromkeys(["models", "size", "error", "faces", "rounded"], ("size", "error")),
    "appends": ["size", "over one run's size"],
    **dict.fromkeys(["splatt", "peers"], ("time", "peak memory", "error")),
    "speed": ["time", "peak memory", "size", "error"],
    "lossless": ["time", "peak memory"],
    "calls": ["time", "peak memory", "of the store read"],
    **dict.fromkeys(["questions", "cells"], ("time",)),
    "missing": ["RMSE", "time"],
    "missing-sweeps": ["time", "peak memory"],
    "streams": ["time", "peak memory", "of the store read"],
    **dict.fromkeys(["targets", "forms"], ("time", "peak memory")),
    **dict.fromkeys(["memory", "long"], ("time", "peak memory", "disk")),
}


def sections(results: Results) -> dict[str, str]:
    """Give the machine and each table that has measured rows, in Markdown."""
    found = {"machine": _machine(results["machine"][0]["machine"])} if "machine" in results else {}
    for name, shown in _SHOWN.items():
        if rows := [row for row in ROWS if row.section == name and row.name in results]:
            found[name] = (_grid if rows[0].column else _listing)(rows, results, shown)
    return found


def _listing(rows: Sequence[Row], results: Results, shown: Sequence[str]) -> str:
    """A line for each row, and a column for each figure."""
    lines = [[row.title, row.memory or "", *_cells(results[row.name], shown)] for row in rows]
    columns = zip(["", "`--memory`", *shown], *lines, strict=True)
    header, *kept = zip(*(column for column in columns if any(column[1:])), strict=True)
    return table(header, kept)


def _grid(rows: Sequence[Row], results: Results, shown: Sequence[str]) -> str:
    """A cell for each row, with all of its figures."""
    columns = list(dict.fromkeys(row.column for row in rows))
    lines = {row.title: dict.fromkeys(columns, "") for row in rows}
    for row in rows:
        lines[row.title][row.column] = ", ".join(filter(None, _cells(results[row.name], shown)))
    return table(["", *columns], ([title, *cells.values()] for title, cells in lines.items()))


def _cells(runs: Sequence[Measurement], shown: Sequence[str]) -> list[str]:
    if failure := runs[-1].get("failure"):
        cause = "out of memory" if "MemoryError" in failure else re.sub(r":.*", "", failure)
        return [f"fails: {cause}", *[""] * (len(shown) - 1)]
    figures = [(figure(runs, key), spell) for key, spell in map(_FIGURES.__getitem__, shown)]
    return ["" if value is None else spell(value) for value, spell in figures]


def _machine(machine: Measurement) -> str:
    return (
        f"{machine['processor']}, {machine['cores']} cores, "
        f"{format_size(machine['memory_bytes'])}; {machine['software']}."
    )
