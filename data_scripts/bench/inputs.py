"""The benchmark's input files, made on first use and kept."""

import gzip
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sparse

from data_scripts import standins
from data_scripts.command import note
from data_scripts.hilbert import write_hilbert
from data_scripts.synthetic import write_coo
from spartucker.errors import MissingInputError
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
    """A real tensor, as plain text, at any scale of the benchmark in full."""

    name: str

    def path(self, workspace: Workspace) -> Path:
        packed = workspace.data / "real" / f"{self.name}.tns.gz"
        path = workspace.cache / packed.stem
        if not path.exists() and not packed.exists():
            raise MissingInputError(f"{packed} is absent")
        if _is_missing(path):
            with (
                replacing_file(path, True) as temporary,
                gzip.open(packed) as source,
                temporary.open("wb") as target,
            ):
                shutil.copyfileobj(source, target)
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
    """A thousand nonzeros at uniformly random places, one of them in the last corner."""

    shape: tuple[int, ...]

    def path(self, workspace: Workspace) -> Path:
        path = workspace.cache / f"scattered-{'x'.join(map(str, self.shape))}.tns"
        if _is_missing(path):
            random = np.random.default_rng(0)
            coords = random.integers(self.shape, size=(1000, len(self.shape)))
            coords[-1] = np.subtract(self.shape, 1)
            values = random.uniform(1, 2, len(coords))
            # Unchecked, since the checks of `sparse` overflow on a huge shape.
            unique = np.unique(coords, axis=0).T
            write_coo(
                sparse.COO(unique, values, self.shape, has_duplicates=False, sorted=True), path
            )
        return path


Input = Standin | Real | Hilbert | Scattered


def _is_missing(path: Path) -> bool:
    if path.exists():
        return False
    note(f"writing {path}")
    return True
