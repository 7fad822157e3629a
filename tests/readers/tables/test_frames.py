import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import dataset

from spartucker.errors import InputError

FRAME = pd.DataFrame({"a": list("xyx"), "b": [5, 5, 10], "n": [1.0, 2.0, 3.0]})
CELLS = {("x", "5"): 1, ("y", "5"): 2, ("x", "10"): 3}
KINDS = {
    "pandas, with a column that Arrow refuses": lambda: FRAME.assign(c=[object(), 1, "x"]),
    "pandas, with modes in the index": lambda: FRAME.set_index("a"),
    "polars": lambda: pl.from_pandas(FRAME),
    "polars, with a column that fails if computed": lambda: (
        pl.from_pandas(FRAME).lazy().with_columns(c=pl.col("a").cast(int))
    ),
    "Dask": lambda: dd.from_pandas(FRAME, 2),
    "Arrow dataset": lambda: dataset.dataset(pa.table(FRAME)),
    "Arrow scanner": lambda: dataset.dataset(pa.table(FRAME)).scanner(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_frames(read, kind):
    assert read(KINDS[kind]()).cells == CELLS


def test_a_series_needs_no_options(read):
    reading = read(FRAME.set_index(["a", "b"]).n, None, None)
    assert (reading.cells, reading.description.mode_names) == (CELLS, ("a", "b"))


def test_an_ordered_categorical_keeps_its_order(read):
    sizes = pd.Categorical(["large", "small", "mid"], ["small", "mid", "large"], ordered=True)
    assert read(FRAME.assign(a=sizes)).labels[0] == ["small", "mid", "large"]


def test_a_frame_without_modes_gets_some_offered(read):
    with pytest.raises(InputError, match="`modes='a,b'` `value='n'`"):
        read(FRAME, None, None)


def test_a_failing_query_is_an_input_error(read):
    with pytest.raises(InputError, match="cannot be read"):
        read(pl.from_pandas(FRAME).lazy().with_columns(pl.col("a").cast(int)))
