import csv
import math

import pytest
from formats.collecting import collect

from spartucker.errors import InputError


def test_other_tools_samples_read_as_expected(shared_data):
    folder = shared_data / "dialects"
    rows = list(csv.DictReader((folder / "expected.tsv").read_text().splitlines(), delimiter="\t"))
    assert rows
    for row in rows:
        if row["shape"] in ("dense", "refuse"):
            with pytest.raises(InputError, match="dense" if row["shape"] == "dense" else None):
                collect(folder / row["file"])
            continue
        tensor = collect(folder / row["file"], size=20_000)
        values = list(tensor.cells.values())
        assert tensor.shape == tuple(map(int, row["shape"].split(","))), row["file"]
        assert len(values) == int(row["nnz"]), row["file"]
        assert math.fsum(values) == pytest.approx(float(row["sum"]), rel=1e-10), row["file"]
        assert math.hypot(*values) == pytest.approx(float(row["norm"]), rel=1e-10), row["file"]
