import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spartucker.errors import InputError
from spartucker.readers.text.coordinates import BATCH, read_coordinates

SHAPE = (2, 3, 4)
WORDS = (["#a", "2013-01-02"], ["New York", "Paris, TX", "x"], None)
NUMBERS = (["2", "70"], ["1", "3", "5"], None)


@pytest.fixture
def read(tmp_path):
    def read(text, labels=None, shape=SHAPE, **options):
        (path := tmp_path / "q.txt").write_bytes(text.encode())
        batches = read_coordinates(path, shape, labels, **options)
        return [row for batch in batches for row in batch.tolist()]

    return read


@pytest.mark.parametrize("labels", [None, WORDS])
@pytest.mark.parametrize(
    "text",
    [
        "2 3 4\n1 1 1",
        "# c\n2 3 4 0.5\r\n\r\n1 1 1 NaN\r\n",
        "\ufeffi,j,k\n2,3,4\n1,1,1\n",
        "3\n2 3 4\n2 3 4 9\n1 1 1 9\n",
        "sptensor indices-start-at-zero\n3\n2 3 4\n2\n1 2 3 9\n0 0 0 9\n",
    ],
)
def test_indices_in_any_dialect(read, text, labels):
    assert read(text, labels) == [[1, 2, 3], [0, 0, 0]]


def test_pairs_are_not_taken_for_a_header(read):
    assert read("2 3\n1 2\n", shape=(2, 3)) == [[1, 2], [0, 1]]


@pytest.mark.parametrize(
    "text",
    [
        '2013-01-02 "Paris, TX" 4\n#a "New York" 1\n',
        'day,city,k,n\n2013-01-02,"Paris, TX",4,7\n# comment\n#a,New York,1,7\n',
        "2013-01-02\tParis, TX\t4\r\n\r\n#a\tNew York\t1",
    ],
)
def test_labels_with_any_separator(read, text):
    assert read(text, WORDS) == [[1, 1, 3], [0, 0, 0]]


def test_numbers_that_fit_both_readings_need_an_option(read):
    with pytest.raises(InputError, match=r"`by_label`.*`index_base=1`"):
        read("2 3 1\n", NUMBERS)
    assert read("2 3 1\n", NUMBERS, by_label=True) == [[0, 1, 0]]
    assert read("2 3 1\n", NUMBERS, index_base=1) == [[1, 2, 0]]
    assert read("2 3 1\n70 5 1\n", NUMBERS) == [[0, 1, 0], [1, 2, 0]]


@pytest.mark.parametrize(
    ("text", "labels", "message"),
    [
        ("# c\n1 1 1\n1 4 1\n", None, "line 3: index 4 of mode 2 is outside"),
        ("1 1 0\n", None, "line 1: .*`index_base=0`"),
        ("1 1\n", None, "line 1: expected 3 indices or labels"),
        ("a b c\n", None, "line 1: .*not a number$"),
        ("2013-01-02 x 1\n2013-01-02 y 1\n", WORDS, 'line 2: "y" is not a label of mode 2'),
        ("2013-01-03 x 1\n2013-01-02 x 1\n", WORDS, "line 1: .* not a label of mode 1"),
        ("2013-01-02 x 5\n", WORDS, 'line 1: "5" is not an index of mode 3'),
        ("a 1 1\n", (["a", "a"], None, None), "several slices"),
    ],
)
def test_a_fault_is_named_with_its_line(read, text, labels, message):
    with pytest.raises(InputError, match=message):
        read(text, labels)


def test_standard_input_is_read_in_batches_and_in_order(monkeypatch):
    coords = np.random.default_rng(0).integers(0, 1000, (BATCH + 500, 2))
    text = "".join(f"{i} {j}\n" for i, j in coords.tolist())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    batches = list(read_coordinates("-", (1000, 1000), None, index_base=0))
    assert max(map(len, batches)) <= BATCH
    assert_array_equal(np.concatenate(batches), coords)
