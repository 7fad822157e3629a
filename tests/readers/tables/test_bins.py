from collections import Counter

import numpy as np
import pandas as pd
import pytest

from spartucker.errors import BudgetError, InputError, OptionError
from spartucker.readers.tables import delimited

SECONDS = np.random.default_rng(0).integers(1_703_000_000, 1_710_000_000, 40)
TIMES = pd.to_datetime(SECONDS, unit="s")


def binned(read, cells, width, **options):
    text = "a;t\n" + "".join(f"x;{cell}\n" for cell in cells)
    return read(text, "a,t", None, bin={"t": width}, **options)


@pytest.mark.parametrize(
    ("width", "period", "shown"),
    [("1h", "h", "%Y-%m-%d %H:%M"), ("1d", "D", "%Y-%m-%d"), ("1w", "W", "%Y-%m-%d"),
     ("1mo", "M", "%Y-%m"), ("1y", "Y", "%Y")],
)  # fmt: skip
def test_bins_are_the_periods_of_pandas_with_the_empty_ones(read, width, period, shown):
    periods = TIMES.to_period(period)
    every = pd.period_range(periods.min(), periods.max()).start_time.strftime(shown)
    reading = binned(read, SECONDS, width)
    assert reading.labels[1] == list(every)
    assert reading.cells == Counter(("x", label) for label in periods.start_time.strftime(shown))


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y%m%d%H%M%S", "%m/%d/%Y %I:%M:%S %p",
     "%d.%m.%Y %H:%M", "%a %b %d %H:%M:%S +0000 %Y", "%a, %d %b %Y %H:%M:%S GMT",
     "[%d/%b/%Y:%H:%M:%S +0000]", 10**3, 10**9, None],
)  # fmt: skip
def test_any_spelling_of_a_time_gives_the_same_bins(read, monkeypatch, spelling):
    monkeypatch.setattr(delimited, "BLOCK", 400)
    if spelling is None:
        reading = read(pd.DataFrame({"a": "x", "t": TIMES}), "a,t", None, bin="t=10min")
    else:
        cells = SECONDS * spelling if isinstance(spelling, int) else TIMES.strftime(spelling)
        reading = binned(read, cells, "10min")
    starts = TIMES.floor("10min").strftime("%Y-%m-%d %H:%M")
    assert (reading.cells, reading.warnings) == (Counter(("x", each) for each in starts), [])


def test_the_order_of_day_and_month_is_never_guessed(read, monkeypatch):
    cells = ["01/02/2024", "03/02/2024"]
    with pytest.raises(InputError, match="`day_first=True` or `day_first=False`"):
        binned(read, cells, "1mo")
    assert binned(read, cells, "1mo", day_first=True).labels[1] == ["2024-02"]
    assert len(binned(read, cells, "1mo", day_first=False).labels[1]) == 3
    monkeypatch.setattr(delimited, "BLOCK", 16)
    with pytest.raises(InputError, match=r'line 5.*"02/13/2024" is not a date'):
        binned(read, ["13/02/2024", *cells, "02/13/2024"], "1d")


def test_numbers_fall_into_bins_that_start_at_multiples_of_the_width(read):
    reading = binned(read, ["-0.05", "0.3", "0.39", "0.1"], 0.1)
    assert reading.labels[1] == ["-0.1", "0", "0.1", "0.2", "0.3"]
    assert reading.cells == {("x", "-0.1"): 1, ("x", "0.1"): 1, ("x", "0.3"): 2}


def test_what_cannot_be_binned_says_why(read):
    with pytest.raises(OptionError, match="units are"):
        binned(read, SECONDS, "1m")
    with pytest.raises(OptionError, match="add it to `modes`"):
        read("a,b,n\nx,y,1\n", bin="n=1")
    with pytest.raises(BudgetError, match=r"bins from 1900.*larger width"):
        binned(read, ["1900-01-01", "2100-01-01"], "1s")
    assert "small for a Unix time" in binned(read, [5, 7200], "1h").warnings[0]
