import gzip

import numpy as np
import pytest

from readers.collecting import collect
from spartucker.errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(files, source=tmp_path / "x.tns"):
        (tmp_path / "x.tns").write_text("2 3 1.5\n")
        for name, data in files.items():
            (tmp_path / name).write_bytes(data)
        return collect(source, labels=tmp_path)

    return read


@pytest.mark.parametrize(
    "data",
    [
        "é\nNew York\n#3\n".encode(),
        "é\r\nNew York\r\n#3".encode("utf-8-sig"),
        "é\rNew York\r#3\r\r".encode("utf-16"),
        gzip.compress("é\nNew York\n#3\n".encode()),
    ],
)
def test_line_i_names_index_i(read, data):
    tensor = read({"mode-2-cities.map": data, "._mode-2-cities.map": b"\0"})
    assert tensor.description.labels == (None, ["é", "New York", "#3"])
    assert (tensor.description.mode_names, tensor.warnings) == (("mode 1", "cities"), [])


def test_the_other_naming_counts_from_zero_and_dense_inputs_take_labels(read):
    assert read({"map_mode_0.map.gz": b"a\nb\n"}, np.ones((2, 3))).labels == (["a", "b"], None)


@pytest.mark.parametrize(
    ("data", "warning"), [(b"a\n\xe9\n", "line 2: not UTF-8"), ("a\né\nc\n".encode(), "3 labels")]
)
def test_a_guess_or_a_surplus_gets_a_warning(read, data, warning):
    tensor = read({"mode-1.map": data})
    assert tensor.description.labels[0] == ["a", "é"]
    assert warning in tensor.warnings[0]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "no label file"),
        ({"mode-2-a.map": b"a\nb\n"}, "2 labels, but mode 2 has size 3"),
        ({"mode-3-a.map": b"a\n"}, "is for mode 3"),
        ({"mode-1-a.map": b"a\nb\n", "mode-1-b.map": b"c\nd\n"}, "both label mode 1"),
    ],
)
def test_labels_that_do_not_fit_are_refused(read, files, message):
    with pytest.raises(InputError, match=message):
        read(files)
