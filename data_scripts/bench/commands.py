"""The command line that each row runs."""

import shutil
import subprocess
import sys
from pathlib import Path

from data_scripts.bench.inputs import Workspace
from data_scripts.bench.programs import SWEEPS, THREADS
from data_scripts.bench.row import Row
from data_scripts.command import ROOT
from spartucker.errors import MissingInputError

OUTPUT = "result.zarr"  # what a row writes in its folder, whatever the format
BASELINE = "6faa87a"  # the commit of the last release
_MODULES = {"ask": "questions", "complete": "completion"}
_TOOLS = ("gzip", "zstd", "xz")
_SPARTUCKER = [sys.executable, "-P", "-m", "spartucker"]


def command(row: Row, inputs: list[str], folder: Path, workspace: Workspace) -> list[str]:
    """Prepare what a row needs in `folder`, and give its command.

    Its program is `compress`, `decompress`, `ranks`, `sz3`, `baseline` (the `compress` of
    `BASELINE`), `splatt`, one of `_MODULES`, a general compressor, or a function of `programs`.
    """
    arguments, output = row.arguments.split(), str(folder / OUTPUT)
    if row.program in ("splatt", *_TOOLS) and not shutil.which(row.program):
        raise MissingInputError(f"{row.program} is not on PATH")
    if row.program == "splatt":
        settings = f"-i {SWEEPS} -t {THREADS} --nowrite".split()
        return ["splatt", "tucker", *inputs, "-r", *arguments, *settings]
    if row.program in _TOOLS:
        return ["sh", "-c", 'exec "$@" > "$0"', output, row.program, "-c", *arguments, *inputs]
    if row.program == "sz3":
        return [sys.executable, "-m", "data_scripts.bench.sz3", *inputs, *arguments]
    if module := _MODULES.get(row.program):
        return [sys.executable, "-m", f"data_scripts.bench.{module}", *inputs, *arguments]
    resources = ["--scratch", str(folder)]
    resources += ["--threads", str(THREADS)] * ("--threads" not in arguments)
    resources += ["--memory", row.memory] if row.memory else []
    compress = [*_SPARTUCKER, "compress", *inputs, *arguments, *resources, "--json", "-o"]
    if row.program in ("decompress", "query"):
        exact, inputs = [*_SPARTUCKER, "compress", *inputs], [str(folder / "exact.zarr")]
        subprocess.run([*exact, *resources, "-o", *inputs], check=False, capture_output=True)
    if row.program == "ranks":
        return [*_SPARTUCKER, "ranks", *inputs, *resources]
    if row.program == "compress":
        return [*compress, output]
    if row.program == "baseline":
        source = _checked_out(workspace.cache / BASELINE)
        return ["env", f"PYTHONPATH={source}:{source / 'kernels'}", *compress, output]
    if row.program == "decompress":
        back = str(folder / "back.tns")
        return [*_SPARTUCKER, "decompress", *inputs, *arguments, *resources, "-o", back]
    return [sys.executable, "-m", "data_scripts.bench.programs", row.program, *inputs, *arguments]


def _checked_out(folder: Path) -> Path:
    if not folder.exists():
        archive = subprocess.run(["git", "archive", BASELINE], cwd=ROOT, capture_output=True)
        if archive.returncode:
            raise MissingInputError(f"this clone lacks commit {BASELINE}")
        folder.mkdir()
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder
