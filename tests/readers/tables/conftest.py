import numpy as np
import pytest

from spartucker.options import ReadOptions, RunOptions
from spartucker.readers.tables import open_table
from spartucker.runtime.job import Job
from stored_samples import drain


class Reading:
    """A table's nonzero cells by their labels, and what else reading it gave."""

    def __init__(self, source, job):
        array, self.description = drain(source)
        self.source, self.warnings, self.labels = source, job.warnings, self.description.labels
        self.cells = {
            tuple(labels[at] for labels, at in zip(self.labels, index, strict=True)): array[*index]
            for index in np.argwhere(array)
        }


@pytest.fixture
def read(tmp_path):
    """Read a path or a data frame, or text or bytes as the content of a file."""

    def read(table, modes="a,b", value="n", memory=None, **options):
        if isinstance(table, str | bytes) and table != "-":
            (tmp_path / "t.csv").write_bytes(table.encode() if isinstance(table, str) else table)
            table = tmp_path / "t.csv"
        with Job(RunOptions(scratch=tmp_path, memory=memory)) as job:
            return Reading(
                open_table(table, ReadOptions(modes=modes, value=value, **options), job), job
            )

    return read
