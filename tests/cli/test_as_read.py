"""A table goes in, and the same table comes out."""

import csv
import gzip
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse

import spartucker
from spartucker.errors import InputError

AWKWARD = ["a,b", 'say "hi"', " lead", "trail ", "two\nlines", "=1+1", "007", "7", "NA", "#tag"]
AWKWARD += ["e\u0301", "日本語", "tab\there", "% done", "null", "\\N"]


def integers(name):
    def make(rng, count):
        info = np.iinfo(name)
        cells = rng.integers(info.min, info.max, count, dtype=name, endpoint=True)
        cells[:3] = [info.min, info.max, 0][: len(cells)] if name[0] == "i" else [1, info.max, 0]
        return pa.array(cells)

    return make


def floats(name):
    def make(rng, count):
        spread = {"f2": 2, "f4": 30, "f8": 200}[name]
        cells = rng.normal(size=count) * 10.0 ** rng.integers(-spread, spread, count)
        return pa.array(cells.astype(name))

    return make


def decimals(precision, scale):
    def make(rng, count):
        digits = ("".join(map(str, rng.integers(0, 10, min(precision, 28)))) for _ in range(count))
        cells = [Decimal(f"{'-' * (at % 2)}{each}e-{scale}") for at, each in enumerate(digits)]
        return pa.array(cells, pa.decimal128(precision, scale))

    return make


def ticks(kind, most, least=0):
    def make(rng, count):
        return pa.array(rng.integers(least, most, count), f"int{kind.bit_width}").cast(kind)

    return make


def categories(ordered):
    def make(rng, count):
        names = pa.array([f"{each}-th" for each in rng.permutation(count + 3)])
        codes = pa.array(rng.permutation(count + 3)[:count], pa.int8())
        return pa.DictionaryArray.from_arrays(codes, names, ordered=ordered)

    return make


NUMBERS = [integers(f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)]
NUMBERS += [floats("f4"), floats("f8"), decimals(9, 2), decimals(18, 4), decimals(38, 18)]
NUMBERS += [lambda rng, count: pa.array(rng.random(count) < 0.5)]
LABELS = [
    *NUMBERS,
    ticks(pa.date32(), 30000, -30000),
    ticks(pa.timestamp("ms"), 2**42, -(2**42)),
    ticks(pa.timestamp("us", "America/New_York"), 2**50),
    ticks(pa.timestamp("ns", "UTC"), 2**62),
    ticks(pa.time64("us"), 86400 * 10**6),
    ticks(pa.duration("ms"), 2**40, -(2**40)),
    categories(False),
    categories(True),
    lambda rng, count: pa.array(rng.permutation(AWKWARD)[:count].tolist()),
    lambda rng, count: pa.array(rng.permutation(AWKWARD)[:count].tolist(), pa.large_string()),
]


def in_order(table, keys):
    plain = {
        key: table[key].cast(getattr(table[key].type, "value_type", table[key].type))
        for key in keys
    }
    return table.take(pc.sort_indices(pa.table(plain), [(key, "ascending") for key in keys]))


def random_table(seed):
    """Distinct cells of three modes, of which the first is a number that appends can cut at."""
    rng = np.random.default_rng(seed)
    cells = rng.permutation(np.argwhere(rng.random((6, 12, 12)) < 0.3))
    columns = {"step": pa.array(cells[:, 0], pa.int16())}
    for name, kind, indices in [("a", seed, cells[:, 1]), ("b", 7 * seed + 3, cells[:, 2])]:
        columns[name] = LABELS[kind % len(LABELS)](rng, 12).take(indices)
    keys = [
        pa.array(map(repr, column.cast(pa.string()).to_pylist())) for column in columns.values()
    ]
    _, distinct = np.unique([*map(str, zip(*keys, strict=True))], return_index=True)
    values = [f"v{at}" for at in range(seed % 4)]
    for at, name in enumerate(values):
        column = [*NUMBERS, floats("f2")][(seed + 5 * at) % (len(NUMBERS) + 1)](rng, len(cells))
        zero = pa.array([0]).cast(pa.decimal128(19, 0) if "dec" in str(column.type) else "f4")
        both = pa.concat_arrays([column, zero.cast(column.type)])
        is_zero = rng.random(len(cells)) < 0.1
        columns[name] = both.take(np.where(is_zero, len(cells), np.arange(len(cells))))
    # Without a value column, rows that repeat come back too.
    rows = distinct if values else rng.choice(distinct, 2 * len(distinct))
    return pa.table(columns).take(rows).select(rng.permutation(list(columns)).tolist()), values


@pytest.mark.parametrize("seed", range(48))
def test_a_table_comes_back_as_it_went_in(cli, seed):
    table, values = random_table(seed)
    cuts = [(0, 6)] if seed < 24 else [(0, 2), (2, 3), (3, 4), (4, 5), (5, 6)]
    steps = table["step"].to_numpy()
    first, *later = (table.filter((low <= steps) & (steps < high)) for low, high in cuts)
    with warnings.catch_warnings(action="ignore"):
        result = spartucker.compress(first, modes=["step", "a", "b"], value=values or None)
        for part in later:
            result = result.append(part, "step")
    assert result.exact and result.not_kept == ()
    result.save("t.zarr")
    cli("decompress t.zarr --as-read -o back.parquet")
    keys = ["step", "a", "b"]
    assert in_order(pq.read_table("back.parquet"), keys).equals(in_order(table, keys))
    if seed % 6 == 0:
        pq.write_table(table, "t.parquet")
        cli("verify t.zarr --against t.parquet")


def rows_of(path, **how):
    with (gzip.open if path.endswith(".gz") else open)(path, "rt", newline="") as file:
        header, *rows = csv.reader(file, **how)
    return header, sorted(rows)


@pytest.mark.parametrize(("name", "between"), [("back.csv", ","), ("back.tsv.gz", "\t")])
def test_text_stays_text(cli, name, between):
    rows = [[label, f"x{at % 3}", str(at), f"{at}.25"] for at, label in enumerate(AWKWARD)]
    with Path("t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["who", "what, when", "n", "a,b"], *rows])
    record = cli("compress t.csv --modes 1,2 --value 3,4 --json").record
    assert (record["not_kept"], record["listed_zeros"], record["nnz"]) == ([], 1, 2 * len(rows) - 1)
    cli(f"decompress t.zarr -o {name}")
    assert rows_of(name, delimiter=between) == rows_of("t.csv")
    cli(f"verify t.zarr --against {name}")
    assert cli("compress t.csv --modes 1,2 --value a,b --json -o one.zarr").record["shape"] == [
        16,
        3,
    ]
    cli("decompress t.zarr -o again.csv")
    assert cli("decompress t.zarr --as-read").out == Path("again.csv").read_bytes().decode()


@pytest.mark.parametrize(
    "numbers",
    [
        ["9007199254740993", "-9223372036854775808", "9223372036854775807", "1152921504606846976"],
        ["18446744073709551615", "3"],
        ["0.5", "9007199254740993", "80000000000000.01", "1.00000000000000000001", "1e+300"],
        ["-1", "18446744073709551615"],
    ],
)
@pytest.mark.parametrize("kind", ["tns", "csv", "mtx"])
def test_every_digit_comes_back(cli, kind, numbers):
    head = {"tns": "", "csv": "i,j,v\n"}.get(kind)
    if head is None:
        field = "real" if "0.5" in numbers else "integer"
        head = (
            f"%%MatrixMarket matrix coordinate {field} general\n1 {len(numbers)} {len(numbers)}\n"
        )
    lines = "".join(f"1 {at} {number}\n" for at, number in enumerate(numbers, 1))
    Path(f"x.{kind}").write_text(head + (lines.replace(" ", ",") if kind == "csv" else lines))
    options = "--modes i,j --value v" if kind == "csv" else ""
    assert cli(f"compress x.{kind} {options} --json").record["not_kept"] == []
    cli("compress x.zarr -o again.zarr")
    assert cli("decompress again.zarr").out.splitlines()[1:] == lines.splitlines()
    Path("cell").write_text("1 1\n")
    assert cli("query x.zarr cell").out == lines.splitlines(True)[0]
    cli("decompress x.zarr --as-read -o back.parquet")
    assert [*map(Decimal, pq.read_table("back.parquet")[2].to_pylist())] == [*map(Decimal, numbers)]
    cli(f"verify x.zarr --against x.{kind}")
    changed = str(Decimal(numbers[1]) + (-1 if int(numbers[1]) > 0 else 1))
    Path(f"y.{kind}").write_text(Path(f"x.{kind}").read_text().replace(numbers[1], changed))
    cli(f"verify x.zarr --against y.{kind}", status=1)


def test_wide_integers_of_an_array(cli):
    numbers = np.array([2**63 - 1, -(2**53) - 1, 5])
    result = spartucker.compress(scipy.sparse.coo_array((numbers, ([0, 0, 1], [0, 1, 1]))))
    assert result.entries.data.tolist() == numbers.tolist()
    result.save("x.zarr")
    for name in ("x.npy", "x.npz", "x.parquet"):
        cli(f"decompress x.zarr -o {name}")
    assert np.load("x.npy").tolist() == [[2**63 - 1, -(2**53) - 1], [0, 5]]
    assert np.load("x.npz")["data"].tolist() == numbers.tolist()
    assert sorted(pq.read_table("x.parquet")["value"].to_pylist()) == sorted(numbers.tolist())


@pytest.mark.parametrize(
    "number", ["1e-400", "123456789012345678901234567", f"0.{'123456789' * 5}"]
)
@pytest.mark.parametrize("options", ["", "--modes i,j --value v"])
def test_a_number_that_cannot_be_held_is_refused(cli, number, options):
    Path("x.csv").write_text(f"i,j,v\n1,1,2\n2,2,{number}\n")
    for target in ("", "--size 1MB"):
        assert "line 3" in cli(f"compress x.csv {options} {target}", status=1).err
    lost = cli(f"compress x.csv {options} --rank 1 --json").record["not_kept"]
    assert "the values are approximated" in lost and (number != "1e-400" or number in lost[0])


def test_floats_that_are_printed_at_length_are_still_floats(tmp_path):
    values = np.random.default_rng(0).normal(size=300) * 10.0 ** np.arange(-150, 150)
    for style in ("%r", "%.17g", "%.18e", "%.15e", "%.25e"):
        lines = (f"1 {at} {style % each}\n" for at, each in enumerate(values.tolist(), 1))
        (tmp_path / "x.tns").write_text("".join(lines))
        result = spartucker.compress(tmp_path / "x.tns")
        assert result.entries.data.tolist() == [float(style % each) for each in values.tolist()]
        assert not result._stored.has_remainders


@pytest.mark.parametrize("how", ["sum", "mean", "min", "max"])
@pytest.mark.parametrize(
    "kind", [pa.int8(), pa.int64(), pa.decimal128(17, 2), pa.float32()], ids=str
)
def test_repeats_are_merged_exactly(cli, monkeypatch, how, kind):
    monkeypatch.setattr("spartucker.tensors.block._MOST_ENTRIES", 16)
    rng = np.random.default_rng(0)
    most = {"int8": 127, "int64": 2**57, "float": 2**20}.get(str(kind), 10**17)
    numbers = (rng.integers(-most // 2, most, 200) * (rng.random(200) < 0.8)).tolist()
    numbers = [Decimal(each).scaleb(-2) for each in numbers] if most == 10**17 else numbers
    a, b = rng.integers(0, 4, (2, 200)).tolist()
    pq.write_table(pa.table({"a": a, "b": b, "n": pa.array(numbers, kind)}), "t.parquet")
    record = cli(f"compress t.parquet --modes a,b --value n --repeats {how} --json").record
    assert record["not_kept"] == [
        f"184 repeated rows were merged with others of the same cell, by their {how}"
    ]
    cli("decompress t.zarr --as-read -o back.parquet")
    back = pq.read_table("back.parquet").to_pylist()
    assert len(back) == 16
    for row in back:
        own = [n for *cell, n in zip(a, b, numbers, strict=True) if cell == [row["a"], row["b"]]]
        if how == "mean":
            assert float(row["n"]) == pytest.approx(float(sum(own) / len(own)), rel=1e-15)
        else:
            assert row["n"] == {"sum": sum, "min": min, "max": max}[how](own)
    cli("verify t.zarr --against t.parquet")


def test_repeats_can_be_refused_and_sums_never_round(cli):
    Path("x.csv").write_text("a,b,n\nx,y,9007199254740991\nz,y,1\nx,y,2\nz,y,-1\n")
    refusal = cli("compress x.csv --modes a,b --value n --repeats refuse", status=1)
    assert "the cell ('x', 'y') more than once" in refusal.err
    cli("compress x.csv --modes a,b --value n")
    assert cli("decompress x.zarr --as-read").out == "a,b,n\nx,y,9007199254740993\nz,y,0\n"
    Path("y.tns").write_text("1 1 18446744073709551615\n1 1 18446744073709551615\n")
    assert "the sum in the cell (1, 1) cannot" in cli("compress y.tns", status=1).err


def test_text_keeps_its_first_index_and_its_zeros(cli):
    Path("x.tns").write_text("0 0 1.5\n1 2 0\n")
    assert cli("compress x.tns --json").record["listed_zeros"] == 1
    assert cli("decompress x.zarr --as-read").out.splitlines()[2:] == ["0 0 1.5", "1 2 0"]
    for option in ("", "--as-read"):
        cli(f"decompress x.zarr -o back.tns --force {option}")
        assert not cli("verify x.zarr --against back.tns").err
    plain = cli("decompress x.zarr")
    assert plain.out.splitlines()[1:] == ["1 1 1.5"] and "1 listed zero" in plain.err


@pytest.mark.parametrize("field", ["real", "integer", "pattern"])
def test_matrix_market_comes_back_with_its_zeros(cli, field):
    matrix = scipy.sparse.coo_array(([3, 0, 11], ([0, 1, 10], [0, 0, 2])), shape=(12, 4))
    scipy.io.mmwrite("x.mtx", matrix / 4 if field == "real" else matrix, field=field)
    cli("compress x.mtx")
    cli("decompress x.zarr -o back.mtx.gz")
    assert scipy.io.mminfo("back.mtx.gz") == scipy.io.mminfo("x.mtx")
    back, given = (scipy.io.mmread(name, spmatrix=False) for name in ("back.mtx.gz", "x.mtx"))
    assert back.nnz == 3 and not (back != given).nnz


@pytest.mark.parametrize(
    ("text", "options", "loss"),
    [
        ("a,b,c\nx,y,z\n", "", "1 column was not used: c"),
        ("a,b\nx,y\nx,\n", "--skip-incomplete", "1 row was skipped for an empty cell"),
        ("a,b\nx,y\na,b\n", "", "1 line was skipped as repeats of the column names, first line 3"),
        ("a,b\nx,y\n# note\n", "", "1 line was skipped as comments"),
        ("Title\na,b\nx,y\n", "", "1 line was skipped above the table"),
        ("a,b\nx,y\nx ,z\n", "", "1 spelling was merged with another of the same label"),
        ("a,b\n2024-01-01 10:00,y\n", "--bin a=1d", "grouped in bins of 1d"),
    ],
)
def test_what_is_lost_is_named(cli, text, options, loss):
    Path("x.csv").write_text(text)
    assert loss in cli(f"compress x.csv --modes a,b {options}").out
    (sentence,) = cli("info x.zarr --json").record["not_kept"]
    assert loss in sentence and spartucker.load("x.zarr").not_kept == (sentence,)


def test_a_loss_is_remembered_by_a_copy_of_the_result(cli):
    np.save("x.npy", np.random.default_rng(0).normal(size=(30, 30)))
    cli("compress x.npy --error 0.3 --max-rank 0 -o some.zarr")
    record = cli("compress some.zarr -o copy.zarr --json").record
    assert record["exact"] and "itself an approximation" in record["not_kept"][0]


def test_zeros_give_way_to_a_size(cli):
    cells = np.argwhere(np.random.default_rng(0).random((200, 200)) < 0.2) + 1
    np.savetxt("x.tns", np.column_stack([cells, np.arange(len(cells)) < 9]), "%d")
    record = cli("compress x.tns --size 3000 --json").record
    assert record["output_bytes"] <= 3000 and record["kept_nnz"] == 9
    assert (record["listed_zeros"], record["not_kept"]) == (0, ["zeros and spellings are lost"])


def test_outputs_without_labels_say_so(cli):
    Path("x.csv").write_text('a,b\n"two\nlines",y\n')
    cli("compress x.csv --modes a,b")
    assert "no labels" in cli("decompress x.zarr").err
    assert "no labels" in cli("decompress x.zarr -o x.npy").err
    assert "line breaks" in cli("decompress x.zarr -o out.tns").err
    Path("y.tns").write_text("1 1 1\n")
    cli("compress y.tns")
    Path("out.tns").unlink()
    assert "out.labels already exists" in cli("decompress y.zarr -o out.tns", status=1).err
    cli("decompress y.zarr -o out.tns --force")
    assert not Path("out.labels").exists()


def test_a_dense_array_is_matched_by_its_labels():
    import xarray

    array = xarray.DataArray(np.arange(12.0).reshape(3, 4), {"x": list("abc"), "y": [1, 2, 3, 4]})
    for result in (spartucker.compress(array), spartucker.compress(array, rank=2)):
        assert result.error(array.isel(x=[2, 0, 1], y=[3, 2, 1, 0])) < 1e-7
        with pytest.raises(InputError, match="transpose it to x, y"):
            result.error(array.T)


def test_a_result_is_compared_with_any_column_that_is_named():
    table = pa.table({"a": ["x", "y"], "b": ["p", "q"], "plan": [3, 4], "real": [0, 4]})
    result = spartucker.compress(table, modes="a,b", value="plan")
    assert result.error(table) == 0
    assert result.error(table, modes="a,b", value="real") == 0.75


def test_what_a_frame_or_a_file_of_arrays_loses_is_named(tmp_path):
    import pandas as pd

    frame = pd.DataFrame({"a": pd.period_range("2020", periods=2, freq="M"), "b": 1}, ["p", "q"])
    assert spartucker.compress(frame, modes="a,b").not_kept == (
        'column "a": its cells become text',
        "the frame's index is not kept",
    )
    np.savez(tmp_path / "x.npz", x=np.eye(3), note=np.arange(7))
    assert spartucker.compress(tmp_path / "x.npz").not_kept == (
        "of several variables, only x is kept",
    )


def test_a_large_integer_that_float64_holds_is_written_in_full(cli):
    Path("x.tns").write_text(line := f"1 1 {2**60}\n")
    cli("compress x.tns")
    cli("convert x.tns y.tns")
    assert cli("query x.zarr x.tns").out == line and Path("y.tns").read_text().endswith(line)
    Path("z.tns").write_text(f"1 1 {2**60 + 1}\n")
    assert "float64 would round" in cli("convert z.tns z.zarr", status=1).err
