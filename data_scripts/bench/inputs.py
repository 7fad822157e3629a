"""The benchmark's input files, made on first use and kept."""

import gzip
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import sparse

from data_scripts import events, standins
from data_scripts.command import ROOT, note
from data_scripts.hilbert import write_hilbert
from data_scripts.matrix_forms import FORMS, ROW_LENGTH
from data_scripts.synthetic import write_coo
from spartucker.errors import MissingInputError, import_optional
from spartucker.files.atomic import replacing_file


@dataclass(frozen=True)
class Workspace:
    """Where the inputs are, and how large."""

    cache: Path
    data: Path
    scale: float


@dataclass(frozen=True)
class Standin:
    name: str
    shuffle: bool = False
    suffix: str = ".tns"
    times: int = 1

    def path(self, workspace: Workspace) -> Path:
        scale = workspace.scale * self.times
        stem = self.name + f"-x{scale:g}" * (scale != 1) + "-shuffled" * self.shuffle
        path = workspace.cache / (stem + self.suffix)
        if _is_missing(path):
            standins.write(self.name, path, scale, shuffle=self.shuffle)
        return path


@dataclass(frozen=True)
class Real:
    """A real tensor, in full at any scale of the benchmark."""

    name: str
    gzipped: bool = False

    def path(self, workspace: Workspace) -> Path:
        packed = _present(workspace.data / "real" / f"{self.name}.tns.gz")
        path = packed if self.gzipped else workspace.cache / packed.stem
        if _is_missing(path):
            with (
                replacing_file(path, True) as temporary,
                gzip.open(packed) as source,
                temporary.open("wb") as target,
            ):
                shutil.copyfileobj(source, target)
        return path


class Faces:
    """The Olivetti faces, as people × pixels × poses."""

    def path(self, workspace: Workspace) -> Path:
        return _present(workspace.data / "olivetti.npy")


class Metro:
    """Passengers of the Hangzhou metro, as stations × days × ten minutes."""

    def path(self, workspace: Workspace) -> Path:
        return _present(workspace.data / "hangzhou-metro.npy")


class Events:
    """A CSV of labels."""

    def path(self, workspace: Workspace) -> Path:
        rows = round(20_000_000 * workspace.scale)
        path = workspace.cache / f"events-{rows}.csv"
        if _is_missing(path):
            with replacing_file(path, True) as temporary:
                events.write(temporary, rows)
        return path


@dataclass(frozen=True)
class Hilbert:
    side: int

    def path(self, workspace: Workspace) -> Path:
        side = max(10, round(self.side * workspace.scale**0.2))
        path = workspace.cache / f"hilbert-{side}.npy"
        if _is_missing(path):
            write_hilbert(path, side)
        return path


@dataclass(frozen=True)
class Scattered:
    """Nonzeros at uniformly random places, one of them in the last corner."""

    shape: tuple[int, ...]
    nnz: int = 1000

    def path(self, workspace: Workspace) -> Path:
        path = workspace.cache / f"scattered-{'x'.join(map(str, self.shape))}-{self.nnz}.tns"
        if _is_missing(path):
            random = np.random.default_rng(0)
            coords = random.integers(self.shape, size=(self.nnz, len(self.shape)))
            coords[-1] = np.subtract(self.shape, 1)
            # Unchecked, since the checks of `sparse` overflow on a huge shape.
            unique = np.unique(coords, axis=0).T
            values = random.uniform(1, 2, unique.shape[1])
            write_coo(
                sparse.COO(unique, values, self.shape, has_duplicates=False, sorted=True), path
            )
        return path


@dataclass(frozen=True)
class SavedMatrix:
    """A generated matrix in one of `FORMS`."""

    form: str
    entries: int

    def path(self, workspace: Workspace) -> Path:
        form, rows = FORMS[self.form], max(round(self.entries * workspace.scale) // ROW_LENGTH, 2)
        path = workspace.cache / f"matrix-{self.form}-{rows}{form.suffix}"
        if _is_missing(path):
            with TemporaryDirectory(dir=workspace.cache) as folder:
                form.write(Path(folder, path.name), rows)
                Path(folder, path.name).rename(path)
        return path


@dataclass(frozen=True)
class Asked:
    """A tensor as a store and as Parquet, with the JSON file that `questions` reads."""

    source: Standin | Real

    def path(self, workspace: Workspace) -> Path:
        return _prepared(self.source.path(workspace))


@cache
def _prepared(text: Path) -> Path:
    """Once in each run of the benchmark, so that the store is never one of older code."""
    note(f"writing {text.stem} as a store and as Parquet")
    command = [sys.executable, "-m", "data_scripts.bench.questions", str(text), "prepare"]
    import_optional("duckdb", "the questions", "duckdb")
    subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
    return text.with_suffix(".json")


Input = Standin | Real | Faces | Metro | Events | Hilbert | Scattered | SavedMatrix | Asked


def _present(path: Path) -> Path:
    if not path.exists():
        raise MissingInputError(f"{path} is absent")
    return path


def _is_missing(path: Path) -> bool:
    if path.exists():
        return False
    note(f"writing {path}")
    return True
