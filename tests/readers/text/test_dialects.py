import csv
import math

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from readers.collecting import collect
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


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "x.tns"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return collect(path, size=2, **options)

    return read


ENTRIES = "1 1 1 1.5\n2 3 1 -2\n"
CELLS = {(0, 0, 0): 1.5, (1, 2, 0): -2}


@pytest.mark.parametrize(
    "header",
    [
        "3\n4 5 6\n",
        "3\n4 5 6\n2\n",
        "# c\n3 2\n4 5 6\n",
        "3,,,\n4,5,6,\n",
        "// c\nsptensor indices-start-at-one\n3\n4 5 6\n2\n",
        "\ufeffsptensor\r\n3\r\n4 5 6\r\n2\r\n",
        "%%MatrixMarket tensor coordinate real general\n% c\n4 5 6 2\n",
        "My tensor\n3\n4 5 6\ni j k value\n",
    ],
)
def test_a_declared_shape_wins_over_the_largest_index(read, header):
    tensor = read(header + ENTRIES)
    assert (tensor.shape, tensor.cells, tensor.warnings) == ((4, 5, 6), CELLS, [])


@pytest.mark.parametrize(
    "text",
    [
        "i j k value\n" + ENTRIES,
        "Flights 2013\n\n" + ENTRIES,
        "2013 flights\n" + ENTRIES,
        "Exported 2024-01-02 10:00\ntensor\n" + ENTRIES,
        "sep=;\ni;j;k;v\n1;1;1;1,5\n;;;\n2;3;1;-2\n",
        '"# a, comment",,,\n1,1,1,"1,5"\n"# b, comment",,,\n2,3,1,-2\n',
        "1\t1\t1\t1,500\n2\t3\t1\t-2,0\n",
        "1 1 1 0.15D+01\n\ufeff2 3 1 \N{MINUS SIGN}2\n\x1a",
        b"# \x82\xa0\xff\n" + ENTRIES.encode() + b"# \xe9",
        "# a long preamble\n" * 10_000 + ENTRIES,
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_files_as_people_save_them(read, text):
    tensor = read(text)
    assert (tensor.shape, tensor.cells, tensor.warnings) == ((2, 3, 1), CELLS, [])


def test_a_title_that_resembles_an_entry_is_skipped_aloud(read):
    tensor = read("Tensor of order 3\n" + ENTRIES)
    assert tensor.cells == CELLS
    assert "line 1: skipped as a title" in tensor.warnings[0]


@pytest.mark.parametrize("value", ["1,500", "1.500"])
def test_a_mark_between_semicolons_that_may_separate_thousands_gets_a_warning(read, value):
    tensor = read(f"1;1;1;{value}\n2;3;1;-2\n")
    assert tensor.cells == CELLS
    assert "three decimals" in tensor.warnings[0]


def test_a_zero_on_the_last_line_makes_all_modes_zero_based(read):
    tensor = read(ENTRIES * 100 + "1 0 1 7")
    assert tensor.shape == (3, 4, 2)
    assert tensor.cells[1, 0, 1] == 7
    (warning,) = tensor.warnings
    assert "line 201" in warning and "modes 1, 3 have no 0" in warning and "1,0,1" in warning


@pytest.mark.parametrize(("base", "shape"), [(0, (3, 4, 2)), ((1, 0, 1), (2, 4, 1))])
def test_the_index_base_can_be_given(read, base, shape):
    tensor = read(ENTRIES, index_base=base)
    assert (tensor.shape, tensor.warnings) == (shape, [])


def test_the_shape_can_be_given(read):
    assert read(ENTRIES, shape=(9, 3, 2)).shape == (9, 3, 2)


def test_a_header_can_declare_that_there_are_no_entries(read):
    tensor = read("sptensor\n2\n4 5\n0\n")
    assert (tensor.shape, tensor.cells) == ((4, 5), {})


def test_the_largest_mode_size_is_read(read):
    assert read("4294967295 1 1\n").cells == {(2**32 - 2, 0): 1}


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("field", ["real", "integer", "pattern"])
def test_matrix_market_reads_as_scipy_reads_it(tmp_path, symmetry, field):
    lower = np.tril(np.random.default_rng(0).integers(0, 3, (9, 9)), -(symmetry[1] == "k"))
    matrix = lower + {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry] * lower.T
    path = tmp_path / "x.mtx"
    scipy.io.mmwrite(path, scipy.sparse.coo_array(matrix), field=field, symmetry=symmetry)
    assert collect(path, size=5).cells == dict(scipy.io.mmread(path).todok().items())


MARKET = "%%MatrixMarket matrix coordinate "


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "x.tns is empty"),
        ("# only\n\n", "holds no entries"),
        ("3\n2 2 2\n", "holds no entries"),
        (ENTRIES + "12 7 1.0\n", 'line 3: expected 3 indices and a value, found 3 fields: "12 7'),
        ("1 1 1\n" + ENTRIES, "line 1: expected 3 indices"),
        ("1 1;1 1\n" + ENTRIES, "line 1: expected 3 indices"),
        ("i,j,v\n1,1,about 1.5\n2,2,1\n2,1,1\n", "line 2: "),
        ("i,j,k,value\n1,1,1,\n2,2,1,\n", "line 1: .*indices and no value"),
        ("i j k\n1 1 1\n2 2 1\n", "line 1: .*indices and no value"),
        ("i,j,k,value\n", "holds no entries"),
        ("x 1 1 1\n" + ENTRIES, 'line 1: index "x" of mode 1 is not a number'),
        ("x 1 1\n1 1 1\n1 2 1\n", "line 1: index"),
        ("1 1 1 NA\n" + ENTRIES, 'line 1: the value "NA" is not a number'),
        ("1,1,1,1\n1,,1,1\n", 'line 2: index "" of mode 2'),
        ("1,1,1,1\n#N/A,1,1,1\n", 'line 2: index "#N/A"'),
        (ENTRIES + "1 1 1 nan\n", "line 3: .* is NaN"),
        (ENTRIES + "1 1 1 -Inf\n", "line 3: .* is infinite"),
        (ENTRIES + "1 1 1 1e999\n", "line 3: .* is infinite"),
        (ENTRIES + "1 1 1 1.#INF\n", "line 3: .* not a number"),
        (ENTRIES + "1 1 1 5%\n", "line 3: .* not a number"),
        (ENTRIES + "1 1 1 5 %\n", "line 3: .* 5 fields"),
        (ENTRIES + "1 1 1 1_0\n", "line 3: .* not a number"),
        (ENTRIES + "1 1 1 \x1b[2J\n", r'"\\x1b\[2J"'),
        (ENTRIES + "1 -1 1 1\n", "line 3: .* mode 2 is negative"),
        (ENTRIES + "1 1.5 1 1\n", "line 3: .* not a whole number"),
        (ENTRIES + "1 4294967297 1 1\n", "line 3: .* beyond the limit"),
        (ENTRIES + "1 4294967295 0 1\n", "line 3: .* beyond the limit"),
        ("1 1 1,500\n2 2 3\n", "line 1: .* decimals or thousands"),
        ("1;1;1.500\n2;2;2,5\n", 'line 2: "2,5" has a comma, but "1.500" on line 1'),
        ("1 5.0\n2 3.5\n3 1\n", "at least 2 indices"),
        ("1 " * 33 + "1\n", "order 33"),
        ("3\n2 2 2\n" + ENTRIES, "line 4: index 3 of mode 2 is outside the shape 2 x 2 x 2"),
        ("3\n2 3 2\n" + ENTRIES + "0 0 0 1\n", "line 4: .*outside.*line 5 has an index 0"),
        ("3\n2 0 2\n" + ENTRIES, "size 0 in mode 2"),
        ("3\n2 3 99999999999\n" + ENTRIES, "size 99,999,999,999 in mode 3"),
        ("3 5\n2 3 2\n" + ENTRIES, "declares 5 entries, but the file holds 2"),
        ("sptensor\n3\n2 3\n2\n" + ENTRIES, "line 3: expected 3 sizes"),
        ("sptensor\n3\n", "ends in its header"),
        ("sptensor indices-start-at-one\n2\n2 2\n1\n0 1 1\n", "line 5: .*`index_base=0`"),
        ("ktensor\n2\n2 2\n1\n1.0\n", "Kruskal"),
        ("tensor\n2\n2 1\n1.0\n2.0\n", "dense tensor"),
        (MARKET + "complex general\n2 2 1\n1 1 1 1\n", "complex"),
        (MARKET + "real symmetric\n2 3 1\n1 1 1\n", "not a square"),
        (MARKET + "real symmetric\n2 2 2\n2 1 1\n1 2 1\n", "both sides"),
        (MARKET + "real skew-symmetric\n2 2 1\n1 1 1\n", "nonzero diagonal"),
        ("date,dest,n\n2013-01-01,IAH,3\n2013-01-02,ATL,1\n", "line 2: .*`modes='"),
        ("month,dest,n\n1,IAH,3\n2,ATL,1\n", "line 2: .*`modes='"),
        ("who,day,n\nann,1,3\nbob,2,1\n", "line 2: .*`modes='"),
        (",i,j,v\n0,1,1,2.5\n1,2,1,3\n", "row numbers"),
        ('"i" "j" "v"\n"1" 1 1 2.5\n"2" 2 1 3\n', "row numbers"),
        ("i,j,v\n3,1,2,5\n2,1,3,25\n", "decimal commas"),
        ("count,i,j\n3,1,2\n", '"count" is not the last'),
        ("0,1,2\n1,1,5\n", "column names or an entry"),
        (b"\x7fELF\x02\x01\x01\0\0", "binary file"),
        (b"PAR1\x15\0\x15", "truncated or damaged: Parquet"),
    ],
    ids=lambda value: ascii(value[-20:]),
)
def test_a_fault_is_named_with_its_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("", {"shape": (2, 2, 2)}, "line 2: index 3 of mode 2 is outside"),
        ("", {"shape": (9, 9)}, "3 modes, but `shape` gives 2"),
        ("", {"index_base": (0, 1)}, "3 modes, but `index_base` gives 2"),
        ("", {"shape": (2, 3, 2), "index_base": 0}, "line 2: .*counting from 0"),
        ("3\n4 5 6\n", {"shape": (9, 9, 9)}, "4 x 5 x 6, not 9 x 9 x 9"),
    ],
)
def test_options_that_contradict_the_file_are_refused(read, header, options, message):
    with pytest.raises(InputError, match=message):
        read(header + ENTRIES, **options)
