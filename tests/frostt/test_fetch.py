import gzip
import json
from urllib.parse import urlsplit

import numpy as np
import pytest

from spartucker.cli.app import run
from spartucker.frostt.catalogue import look_up


@pytest.fixture
def fetch(server, tmp_path):
    """The command, pointed at a loopback server that holds tiny stand-ins for two tensors."""
    generator = np.random.default_rng(0)
    for listing in look_up(["patents", "reddit-2015"]):
        tensor, *labels = (urlsplit(file.url).path for file in listing.files())
        lines = [
            f"{i + 1} {j + 1} {k + 1} {generator.random()}\n" for i, j, k in np.ndindex(3, 3, 3)
        ]
        server.files[tensor] = gzip.compress("".join(lines).encode())
        names = "".join(f"{listing.name} {letter}\n" for letter in "abc")
        server.files |= dict.fromkeys(labels, gzip.compress(names.encode()))
    return lambda *names: run(["fetch", *names, "--mirror", server.url, "-o", str(tmp_path)])


def test_a_tensor_comes_with_its_labels_and_only_once(fetch, server, tmp_path, capsys):
    assert fetch("patents") == 0
    assert sorted(str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*.*")) == [
        "patents.labels",
        "patents.labels/mode-1-years.map.gz",
        "patents.labels/mode-2-terms.map.gz",
        "patents.labels/mode-3-terms.map.gz",
        "patents.tns.gz",
    ]
    assert fetch("patents") == 0
    assert len(server.requests) == 4
    assert capsys.readouterr().out.count("already there") == 4


def test_one_failure_does_not_stop_the_rest(fetch, tmp_path, capsys):
    assert fetch("enron", "patents") == 1
    assert capsys.readouterr().err.count("error: ") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["patents.labels", "patents.tns.gz"]


@pytest.mark.parametrize("names", [(), ("patents", "no-such-tensor")])
def test_wrong_names_are_refused_before_any_download(fetch, server, names):
    assert fetch(*names) == 2
    assert server.requests == []


def test_the_list_needs_no_network(fetch, server, capsys):
    assert fetch("--list") == 0
    (row,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("nell-2"))
    assert "12092 x 9184 x 28818" in row
    assert "76,879,419" in row
    assert server.requests == []


def test_a_batch_gives_each_fetched_tensor_its_own_labels(fetch, tmp_path, capsys):
    assert fetch("patents", "reddit-2015") == 0
    folder = str(tmp_path)
    assert run(["compress", folder, "--labels", folder, "--rank", "3", "-o", f"{folder}/out"]) == 0
    for name in ("patents", "reddit-2015"):
        capsys.readouterr()
        assert run(["info", f"{folder}/out/{name}.zarr", "--json"]) == 0
        labels = json.loads(capsys.readouterr().out)["selected_labels"]
        assert labels == [[f"{name} {letter}" for letter in "abc"]] * 3
