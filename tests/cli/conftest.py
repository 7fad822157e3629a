import json
from dataclasses import dataclass

import numpy as np
import pytest

from spartucker.cli.app import run


def refuse_constant(name):
    raise ValueError(f"{name} is not JSON")


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line, parse_constant=refuse_constant) for line in self.out.splitlines()]

    @property
    def record(self):
        (record,) = self.records
        return record


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder, and expect an exit status."""
    monkeypatch.chdir(tmp_path)

    def call(line, *words, status=0):
        outcome = Outcome(run([*line.split(), *words]), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return call


@pytest.fixture
def write_counts(tmp_path):
    """Write a seeded 12 × 9 × 7 stand-in as .tns text, and return it as a dense array."""

    def write(name, seed=0):
        counts = np.random.default_rng(seed).poisson(0.6, (12, 9, 7)).astype(float)
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, np.column_stack([np.argwhere(counts) + 1, counts[counts > 0]]), "%d")
        return counts

    return write


@pytest.fixture
def counts(write_counts):
    return write_counts("counts.tns")


@pytest.fixture
def reconstruct():
    """The dense tensor of a stored result of order 3, read with plain Zarr."""
    import zarr

    def read(path):
        group = zarr.open_group(path, mode="r")
        factors = [group[f"factors/{mode}"][:] for mode in range(3)]
        core = group["core"]
        if isinstance(core, zarr.Group):
            dense = np.zeros([factor.shape[1] for factor in factors])
            dense[tuple(core[f"indices_{mode}"][:] for mode in range(3))] = core["values"][:]
            core = dense
        return np.einsum("abc,ia,jb,kc->ijk", core[:], *factors)

    return read
