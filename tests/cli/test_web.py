"""The commands on inputs and stores that a web server on loopback holds."""

import gzip
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

from web_server import SERVERS, serving

STORE_SERVERS = [
    {"folders": 404},
    {"folders": 403, "missing": 403, "head": False, "query": "token=a%2Fb"},
    {"ranges": False, "length": False, "gzip": True, "query": "v=1"},
]


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Text of over 5 MiB, with 40 × 30 × 20 ones in it."""
    folder = tmp_path_factory.mktemp("served")
    lines = (f"{i + 1} {j + 1} {k + 1} 1.{'0' * 230}\n" for i, j, k in np.ndindex(40, 30, 20))
    (folder / "x.tns").write_text("".join(lines))
    return folder / "x.tns"


@pytest.mark.parametrize("kind", list(SERVERS)[:7])
def test_text_is_transferred_once(cli, large, kind):
    content = large.read_bytes()
    content = gzip.compress(content, 1) if "gzip" in kind else content
    with serving(large.parent, **SERVERS[kind]) as server:
        record = cli(f"compress {server.url}/x.tns --rank 1 --json").record
    assert (record["shape"], record["nnz"]) == ([40, 30, 20], 24_000)
    assert server.sent <= 1.1 * len(content)


def test_a_transfer_that_is_cut_is_an_error(cli, large):
    with serving(large.parent, cut=3_000_000) as server:
        error = cli(f"compress {server.url}/x.tns --rank 1", status=1).err
    assert "the connection broke" in error and not Path("x.zarr").exists()


def test_other_formats_need_no_ranges(cli, counts, tmp_path):
    np.save("counts.npy", counts)
    np.savez("counts.npz", counts)
    with zipfile.ZipFile("counts.zip", "w") as archive:
        archive.write("counts.tns")
    with serving(tmp_path, ranges=False, length=False) as server:
        for name in ("counts.npy", "counts.npz", "counts.zip"):
            record = cli(f"info {server.url}/{name} --json").record
            assert record["sum"] == counts.sum()


@pytest.mark.parametrize("traits", STORE_SERVERS)
def test_stores_open_without_listings_and_with_a_query(cli, counts, tmp_path, traits):
    cli("convert counts.tns tensor.zarr")
    expected = cli("compress tensor.zarr --rank 2 -o result.zarr --json").record
    with serving(tmp_path, **traits) as server:
        url = f"{server.url}/{{}}?{traits.get('query', '')}".rstrip("?").format
        record = cli("compress", url("tensor.zarr"), "--rank=2", "-ox.zarr", "--json").record
        assert record["relative_error"] == expected["relative_error"]
        record = cli("info --json", url("result.zarr")).record
        assert record["relative_error"] == expected["relative_error"]
        assert record["stored_bytes"] == expected["output_bytes"] or "gzip" in traits
        cli("verify", url("result.zarr"))
        assert cli("info --json", url("counts.tns")).record["sum"] == counts.sum()
        error = cli("info", url("absent.zarr"), status=1).err
        assert ("403" if "missing" in traits else "no such file") in error


@pytest.mark.parametrize("traits", STORE_SERVERS)
@pytest.mark.parametrize("name", ["copy.zarr", "copy.zarr.zip"])
def test_an_exact_copy_comes_back_from_a_server(cli, counts, tmp_path, traits, name):
    cli(f"compress counts.tns -o {name}")
    with serving(tmp_path, **traits) as server:
        url = f"{server.url}/{name}?{traits.get('query', '')}".rstrip("?")
        cli("verify", url, "--against", "counts.tns")
        cli("decompress", url, "-o", "back.npy")
    assert np.array_equal(np.load("back.npy"), counts)


def test_a_listed_folder_is_a_batch_that_notices_new_content(cli, write_counts, tmp_path):
    write_counts("in/a b.tns")
    with serving(tmp_path) as server:
        line = f"compress {server.url}/in --rank 2 -o out --json"
        assert not cli(line).record["skipped"]
        assert cli(line).record["skipped"]
        path, before = Path("in/a b.tns"), Path("in/a b.tns").stat()
        path.write_text(path.read_text().replace(" 1\n", " 7\n", 1))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert "modified" in cli(line, status=1).record["error"]
        assert "read-only" in cli(f"compress in --rank 2 -o {server.url}/out/", status=1).err


def test_a_file_url_is_decoded(cli, write_counts, tmp_path):
    counts = write_counts("my data/x.tns")
    source, target = ((tmp_path / "my data" / name).as_uri() for name in ("x.tns", "é.zarr"))
    assert cli(f"compress {source} --rank 2 -o {target} --json").record["nnz"] == (counts > 0).sum()
    cli("verify", "my data/é.zarr")
