"""Choose rows, and run them in rounds."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from fnmatch import fnmatchcase
from pathlib import Path

import psutil

from data_scripts.bench.inputs import Scattered, Workspace
from data_scripts.bench.measure import Caps, Measurement, measure, two_workers
from data_scripts.bench.programs import SWEEPS, THREADS
from data_scripts.bench.rows import BY_NAME, ROWS, Row
from data_scripts.command import note
from spartucker.errors import MissingExtraError, MissingInputError, OptionError

_SPARTUCKER = str(Path(sys.executable).with_name("spartucker"))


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
    if any(row.program == "spartucker" for row in chosen):
        _compile_kernels(workspace)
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
                figures["ratio"] = figures["seconds"] / others[-1]["seconds"]
                figures["other_error"] = others[-1].get("relative_error")
            earlier.append(figures)
            outcome = figures.get("failure") or f"{figures['seconds']:.2f} s"
            note(f"{name}, round {number + 1}: {outcome}")
            # A row that runs only for another's sake has no ratio, and keeps its older record.
            if row in chosen or not row.against:
                yield row, earlier


def run_row(row: Row, workspace: Workspace, caps: Caps) -> Measurement:
    """Measure a row once."""
    if row.program == "splatt" and not shutil.which("splatt"):
        raise MissingInputError("splatt is not on PATH")
    inputs = [str(_paged_in(row.input.path(workspace)))] if row.input else []
    figures: Measurement = {}
    environment = {"OPENBLAS_NUM_THREADS": str(THREADS)}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=workspace.cache)))
        command = _command(row, inputs, folder)
        if row.setting == "cold":
            environment["NUMBA_CACHE_DIR"] = str(folder / "kernels")
        if row.setting == "dask":
            command += ["--scheduler", stack.enter_context(two_workers(figures))]
        figures.update(measure(command, caps if row.peer else None, environment))
    if "failure" not in figures and row.clock == "call":
        figures["seconds"] = figures.pop("inner_seconds")
    return figures


def _command(row: Row, inputs: list[str], folder: Path) -> list[str]:
    arguments = row.arguments.split()
    if row.program == "splatt":
        settings = f"-i {SWEEPS} -t {THREADS} --nowrite".split()
        return ["splatt", "tucker", *inputs, "-r", *arguments, *settings]
    if row.program != "spartucker":
        programs = [sys.executable, "-m", "data_scripts.bench.programs"]
        return [*programs, row.program, *inputs, *arguments]
    if "--threads" not in arguments:
        arguments += ["--threads", str(THREADS)]
    if row.memory:
        arguments += ["--memory", row.memory]
    places = ["-o", str(folder / "result.zarr"), "--scratch", str(folder)]
    return [_SPARTUCKER, "compress", *inputs, *arguments, *places, "--json"]


def _compile_kernels(workspace: Workspace) -> None:
    for method in ("sp-sthosvd", "hooi"):
        arguments = f"--rank 5 --method {method}"
        run_row(Row("", "", "spartucker", Scattered((100,) * 3), arguments), workspace, Caps())


def _paged_in(path: Path) -> Path:
    """Read a file that fits in the page cache, so that no contender is the one to wait for it."""
    if path.stat().st_size < psutil.virtual_memory().available / 2:
        with path.open("rb", buffering=0) as stream:
            buffer = bytearray(2**20)
            while stream.readinto(buffer):
                pass
    return path
