"""An append reads its input as the first one was read."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

import spartucker


def test_append_reads_as_the_first_input_was_read(cli):
    Path("x.csv").write_text("t,k,n,other\n1,a,2,7\n2,b,3,7\n")
    cli("compress x.csv --modes t,k --value n")
    Path("y.csv").write_text("t,k,n,other\n3,a,99.5,7\n")
    for option in ("--value other", "--repeats max", "--bin t=2"):
        assert (
            "leave out" in cli(f"append x.zarr y.csv --mode t --modes t,k {option}", status=2).err
        )
    cli("append x.zarr y.csv --mode t --modes t,k")
    Path("z.csv").write_text("n,k,t\n4,b,4\n")
    cli("append x.zarr z.csv --mode t")
    assert spartucker.load("x.zarr").todense().tolist() == [[2, 0], [0, 3], [99.5, 0], [0, 4]]


def test_append_keeps_the_first_index(cli):
    Path("x.tns").write_text("0 0 1\n0 2 2\n")
    Path("y.tns").write_text("1 1 5\n")
    cli("compress x.tns")
    cli("append x.zarr y.tns --mode 1")
    assert spartucker.load("x.zarr").todense().tolist() == [[1, 0, 2], [0, 0, 0], [0, 5, 0]]


@pytest.mark.parametrize("target", ["", "--rank 2"])
def test_append_keeps_the_bins_and_fills_their_gap(cli, target):
    days = [date(2024, 1, 1) + timedelta(each) for each in (0, 1, 8)]
    rows = [
        f"{day} 10:00,{key},{price},2\n"
        for day, key, price in zip(days, "aba", (1, 2, 7), strict=True)
    ]
    for name, own in [("old", rows[:2]), ("new", rows[2:]), ("all", rows)]:
        Path(f"{name}.csv").write_text("t,k,p,n\n" + "".join(own))
    cli(f"compress old.csv --modes t,k,p --value n --bin t=1d --bin p=1 {target}")
    assert "t=1d" in cli("append old.zarr new.csv --mode t --bin t=1h", status=2).err
    cli("append old.zarr new.csv --mode t --bin t=24h -o other.zarr")
    assert cli("append old.zarr new.csv --mode t --json").record["shape"] == [9, 2, 7]
    cli("verify old.zarr --against all.csv")


def test_the_model_of_a_sized_result_can_grow():
    rng = np.random.default_rng(0)
    array = rng.random((60, 2)) @ rng.random((2, 50))
    grown = spartucker.compress(array, size=2500).model.append(array[:5], 0)
    assert np.allclose(grown[60:], array[:5], atol=0.05)


def test_an_exact_copy_takes_late_rows_for_an_empty_bin(cli):
    rows = {
        day: f"2024-01-{day:02},k{day},{value}\n"
        for day, value in [(1, 0), (2, 2**53 + 1), (9, 3), (5, 0), (6, 2**53 + 3), (12, 4)]
    }
    for name, days in [("a", [1, 2]), ("b", [9]), ("late", [5, 6, 12]), ("all", rows)]:
        Path(f"{name}.csv").write_text("t,k,n\n" + "".join(rows[day] for day in days))
    cli("compress a.csv --modes t,k --value n --bin t=1d")
    cli("append a.zarr b.csv --mode t")
    assert cli("append a.zarr late.csv --mode t --json").record["new_slices"] == 3
    cli("verify a.zarr --against all.csv")
    cli("decompress a.zarr -o back.csv")
    back, whole = (Path(name).read_text().splitlines() for name in ("back.csv", "all.csv"))
    assert (back[0], sorted(back[1:])) == (whole[0], sorted(whole[1:]))
    assert "already, with entries" in cli("append a.zarr late.csv --mode t", status=1).err
