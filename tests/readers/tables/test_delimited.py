import csv
import gzip
import io
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spartucker.errors import BudgetError, InputError, MissingExtraError, OptionError
from spartucker.readers.tables import delimited, encoder, source

CLEAN = 'a,b,n\nZürich,007,1.5\n"Paris, TX",NA,-2\nZürich,007,1\n"5"" disk",7,1e3\n'
CELLS = {("Zürich", "007"): 2.5, ("Paris, TX", "NA"): -2, ('5" disk', "7"): 1000}


def separated(separator):
    return CLEAN.replace(",", separator).replace(f"Paris{separator} TX", "Paris, TX")


FORMS = {
    "clean": CLEAN,
    "byte-order mark": "\ufeff" + CLEAN,
    "utf-16": separated("\t").replace("\n", "\r\n").encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "semicolons": separated(";"),
    "bars": separated("|"),
    "decimal commas": separated(";").replace("1.5", "1,5"),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"'),
    "spaces": separated(" , ").replace("\n", " \n "),
    "title": 'Sales, by "a\n\nsep=,\n,,\n' + CLEAN,
    "blank rows and comments": CLEAN.replace("-2\n", "-2\n\n  \n,,\n# more, later\n") + ",,\n",
    "header in capitals": CLEAN.replace("a,b,n", '"A", B ,N'),
    "savetxt header": "# " + CLEAN,
    "separator after each row": CLEAN.replace("\n", ",\n"),
    "separator after the header": CLEAN.replace("n\n", "n,\n"),
    "separator after the data": CLEAN.replace("\n", ",\n").replace("n,\n", "n\n"),
    "joined files": CLEAN.replace("-2\n", "-2\n\ufeffa,b,n\n"),
    "bare quote": CLEAN.replace('"5"" disk"', '5" disk'),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.fixture(params=[2**20, 16], ids=["one block", "many blocks"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", request.param)
    monkeypatch.setattr(source, "_STEP", request.param // 8)


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_read_as_the_clean_file(read, blocks, form):
    reading = read(FORMS[form])
    assert reading.cells == CELLS
    assert reading.labels == (['5" disk', "Paris, TX", "Zürich"], ["007", "7", "NA"])
    assert (reading.description.mode_names, reading.warnings) == (("a", "b"), [])


def test_standard_input(read, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    assert read("-").cells == CELLS


def test_a_legacy_encoding_is_read_with_a_warning(read, blocks):
    reading = read(CLEAN.encode("latin-1"))
    assert reading.cells == CELLS
    (warning,) = reading.warnings
    assert "line 2: the text is not UTF-8" in warning


def test_rows_are_counted_without_a_value_column(read):
    reading = read(CLEAN, modes="b,a", value=None)
    assert reading.cells == {("007", "Zürich"): 2, ("NA", "Paris, TX"): 1, ("7", '5" disk'): 1}
    assert reading.source.description.counts_rows
    assert not read(CLEAN).source.description.counts_rows


def test_labels_are_in_one_order_whatever_the_order_of_rows(read, blocks):
    ordered = ["-3", "0.5", "2", "007", "7", "10", "1e3", "9E", "B", "NaN", "a10", "a2", "inf", "é"]
    for seed in range(3):
        shuffled = np.random.default_rng(seed).permutation(ordered)
        text = "a,b\n" + "".join(f"{label},x\n" for label in shuffled)
        assert read(text, value=None).labels[0] == ordered


def test_values_equal_pythons_bit_for_bit(read):
    random = np.random.default_rng(0)
    numbers = random.standard_normal(300) * 10.0 ** random.integers(-300, 300, 300)
    texts = [f"{number:.{random.integers(25)}e}" for number in numbers]
    for mark in ".,":
        rows = "".join(f"{at};x;{text.replace('.', mark)}\n" for at, text in enumerate(texts))
        assert list(read("a;b;n\n" + rows).cells.values()) == list(map(float, texts))


def test_a_comma_is_a_decimal_mark_once_any_cell_shows_it(read, blocks):
    assert read("a;b;n\nx;y;1,250\nx;y;2\nx;y;3\nx;y;4\nx;y;0,5\n").cells == {("x", "y"): 10.75}


@pytest.mark.parametrize(
    ("labels", "warning"),
    [
        (["AA", "aa"], '"AA" and "aa" look alike'),
        (["12", "12.0"], "look alike"),
        (["31/01/2024", "01/02/2024"], "ordered as text"),
    ],
)
def test_doubtful_labels_stay_apart_with_a_warning(read, labels, warning):
    reading = read("a,b\n" + "".join(f"{label},x\n" for label in labels), value=None)
    assert sorted(reading.labels[0]) == sorted(labels)
    assert warning in reading.warnings[0]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x,,1", 'column "b": the cell is empty'),
        (" ,y,1", 'column "a": the cell is empty'),
        ("x,y,", 'column "n": the cell is empty'),
        ("x,y,n/a", '"n/a" is not a number'),
        ("x,y,0x10", '"0x10" is not a number'),
        ("x,y,NaN", "the value is nan"),
        ("x,y,1e999", "the value is inf"),
        ('x,y,"1,23.5"', "is not a number"),
        ('x,y,"1,234"', "may mark decimals or thousands"),
        ("x,y", "expected 3 cells, found 2"),
        ("#tag,y", "expected 3 cells, found 2"),
        ("x,y,1,5", "expected 3 cells, found 4"),
        ('"x,y,1', "a quote is not closed"),
        ('"x,y,1\n"x",y,1', "a quote is not closed"),
    ],
)
def test_a_bad_row_is_named_by_its_line(read, blocks, end, row, message):
    text = f'title\na,b,n\n"two\nlines",y,1\n\nx,y,2\n{row}\nx,y,3\n'
    with pytest.raises(InputError, match=rf"t\.csv, line 7\b.*{message}"):
        read(text.replace("\n", end))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "is empty"),
        ("a,b,n", "no rows"),
        ("a,b,n\n\n,,\n", "no rows"),
        ("title\nid;a;count\n1;2;3\n", 'no column "b" or "n"; its columns are "id", "a", "count"'),
        ("a,b,b,n\n1,2,3,4\n", 'has 2 columns "b"'),
        ("1 2 3.0\n", "numbered 1 to 3, and have no names"),
        (bytes(range(256)), "neither Parquet"),
        ("a;b;n\nx;y;1.000\nx;y;2,5\n", "line 3.*mix points and commas"),
        ("a;b;n\nx;y;2,5\nx;y;3\nx;y;4\nx;y;1.000\n", "line 5.*mix points and commas"),
        (FORMS["gzip"][:-9], "truncated"),
    ],
)
def test_a_bad_table_is_refused(read, blocks, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


def test_an_endless_row_is_refused(read):
    with pytest.raises(InputError, match="line 2: the row is longer than"):
        read("a,b,n\n" + "x" * 2 * delimited.MAX_ROW)


@pytest.mark.parametrize(
    ("modes", "value"), [("a", None), ("a,a", None), ("a,b", "b"), ("a,", "n")]
)
def test_bad_column_options(read, modes, value):
    with pytest.raises(OptionError):
        read(CLEAN, modes, value)


def test_labels_that_outgrow_the_budget_are_refused(read, monkeypatch):
    sizes = iter([0, 10**12])
    monkeypatch.setattr(encoder, "resident", lambda: next(sizes))
    with pytest.raises(BudgetError, match=r'column "a" has 3 labels.*raise `memory`'):
        read(CLEAN, memory="4GB")


def test_a_missing_extra_gets_its_install_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(MissingExtraError, match=r"pip install 'pyarrow'"):
        read(CLEAN)


def test_agrees_with_the_csv_module(read, blocks):
    label = st.text(' ,;\t"\r\n#é0x\\', min_size=1, max_size=6).filter(str.strip)

    @settings(max_examples=40)
    @given(
        st.lists(st.tuples(label, label, label, st.integers(1, 9)), min_size=1, max_size=8),
        st.sampled_from(",;\t|"),
        st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    )
    def check(rows, separator, quoting):
        text, expected = io.StringIO(), Counter()
        writer = csv.writer(text, delimiter=separator, quoting=quoting)
        writer.writerows([("a", "other", "b", "n"), *rows])
        for first, _, second, count in rows:
            expected[first.strip(), second.strip()] += count
        assert read(text.getvalue()).cells == expected

    check()
