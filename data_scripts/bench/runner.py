"""Choose rows, and run them in rounds."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from fnmatch import fnmatchcase
from pathlib import Path

import psutil

from data_scripts.bench.commands import OUTPUT, command
from data_scripts.bench.inputs import Scattered, Workspace
from data_scripts.bench.measure import Caps, Measurement, growth, measure, two_workers
from data_scripts.bench.programs import THREADS
from data_scripts.bench.row import Row
from data_scripts.bench.rows import BY_NAME, ROWS
from data_scripts.command import note
from spartucker.errors import MissingExtraError, MissingInputError, OptionError
from spartucker.files.locations import size_of


def choose(patterns: Sequence[str], full: bool) -> list[Row]:
    """Give the rows that match any pattern, or else the usual ones for the size."""
    if not patterns:
        return [row for row in ROWS if row.runs_at in ("any size", "full size" * full)]
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in BY_NAME):
            raise OptionError(f"no row matches {pattern!r}; --list shows their names")
    return [row for row in ROWS if any(fnmatchcase(row.name, each) for each in patterns)]


def run_rounds(
    chosen: Sequence[Row], rounds: int, workspace: Workspace, caps: Caps
) -> Iterator[tuple[Row, list[Measurement]]]:
    """Yield a row with its measurements so far, each time it has a new one.

    A round runs every row once, after the row that it is measured against. Ratios are taken within
    a round, since a machine's speed drifts.
    """
    needed = {name for row in chosen for name in (row.name, row.against)}
    runs: dict[str, list[Measurement]] = {row.name: [] for row in ROWS if row.name in needed}
    _compile_kernels({BY_NAME[name].program for name in runs}, workspace)
    for number in range(rounds):
        for name, earlier in runs.items():
            row = BY_NAME[name]
            if len(earlier) < number or (earlier and (row.once or "failure" in earlier[-1])):
                continue
            try:
                figures = run_row(row, workspace, caps)
            except (MissingInputError, MissingExtraError) as reason:
                note(f"{name}: skipped, {reason}")
                continue
            others = runs.get(row.against or "", [])
            if others and not any("failure" in each for each in (figures, others[-1])):
                figures |= _compared(figures, others[-1])
            earlier.append(figures)
            outcome = figures.get("failure") or f"{figures['seconds']:.2f} s"
            note(f"{name}, round {number + 1}: {outcome}")
            # A row that runs only for another's sake has no ratio, and keeps its older record.
            if row in chosen or not row.against:
                yield row, earlier


def run_row(row: Row, workspace: Workspace, caps: Caps) -> Measurement:
    """Measure a row once."""
    inputs = [str(_paged_in(row.input.path(workspace)))] if row.input else []
    figures: Measurement = {}
    environment = {"OPENBLAS_NUM_THREADS": str(THREADS)}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=workspace.cache)))
        line = command(row, inputs, folder, workspace)
        if row.cold:
            environment["NUMBA_CACHE_DIR"] = str(folder / "kernels")
        if row.workers:
            line += ["--scheduler", stack.enter_context(two_workers(figures, row.workers))]
        with growth(figures, "disk_bytes", lambda: shutil.disk_usage(folder).used):
            figures.update(measure(line, caps if row.peer else None, environment))
        if (output := folder / OUTPUT).exists():
            figures["output_bytes"] = size_of(output)
    if "failure" not in figures and row.clock != "process":
        figures["seconds"] = figures["phases"][row.clock]
    return figures


def _compared(ours: Measurement, theirs: Measurement) -> Measurement:
    ratios = {"ratio": "seconds", "size_ratio": "output_bytes", "error_ratio": "relative_error"}
    figures = {
        name: ours[key] / theirs[key]
        for name, key in ratios.items()
        if key in ours and theirs.get(key)
    }
    if "error_ratio" in figures:
        figures["error_excess"] = ours["relative_error"] - theirs["relative_error"]
    return figures


def _compile_kernels(programs: set[str], workspace: Workspace) -> None:
    if programs & {"compress", "ask", "complete"}:
        measure([sys.executable, "-m", "spartucker", "warm"])
    if "baseline" in programs:
        for arguments in ("--rank 5", "--rank 5 --method hooi", ""):
            row = Row("", "", "", Scattered((100,) * 3), arguments, "baseline")
            with suppress(MissingInputError):
                run_row(row, workspace, Caps())


def _paged_in(path: Path) -> Path:
    """Read a file that fits in the page cache, so that no contender is the one to wait for it."""
    if path.is_file() and path.stat().st_size < psutil.virtual_memory().available / 2:
        with path.open("rb", buffering=0) as stream:
            buffer = bytearray(2**20)
            while stream.readinto(buffer):
                pass
    return path
