import bz2
import gzip
import io
import lzma
import os
import random
import tarfile
import threading
import zipfile

import fsspec
import pytest
import zstandard

from readers.collecting import collect
from spartucker.errors import InputError, MissingInputError
from spartucker.readers.streams import open_stream

_rng = random.Random(0)
CELLS = {(n, _rng.randrange(99)): _rng.random() for n in range(2000)}
TEXT = "".join(f"{i + 1} {j + 1} {value}\n" for (i, j), value in CELLS.items()).encode()
LITTER = {"._x.tns": b"\0\5\26\7", "__MACOSX/d/x.tns": b"\0", "d/README.txt": b"hello"}


def tar(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return file.getvalue()


def zip_(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


CODECS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: zstandard.ZstdCompressor(write_checksum=True).compress(data),
}
PACKINGS = CODECS | {
    "tar": lambda data: tar(LITTER | {"./d/x.tns": data}),
    "tar.gz": lambda data: gzip.compress(tar(LITTER | {"x.tns": data})),
    "zip": lambda data: zip_(LITTER | {"d/x.tns": data}),
    "gz.zip": lambda data: zip_({"x.tns.gz": gzip.compress(data)}),
    "zip.gz": lambda data: gzip.compress(zip_({"x.tns": data})),
}


@pytest.fixture
def read(tmp_path):
    def read(data):
        (path := tmp_path / "misleading.NPY").write_bytes(data)
        return collect(path).cells

    return read


@pytest.mark.parametrize("kind", PACKINGS)
def test_packing_is_known_by_content(read, kind):
    assert read(PACKINGS[kind](TEXT)) == CELLS


@pytest.mark.parametrize("kind", CODECS)
def test_members_follow_each_other_in_mid_line(read, kind):
    assert read(b"".join(map(CODECS[kind], [TEXT[:1001], b"", TEXT[1001:]]))) == CELLS


@pytest.mark.parametrize("kind", CODECS)
def test_output_far_larger_than_its_input_is_complete(tmp_path, kind):
    (path := tmp_path / "x").write_bytes(CODECS[kind](data := b"1 1 1\n" * 150_000) * 2)
    with open_stream(path) as stream:
        assert b"".join(stream.blocks()) == data * 2


@pytest.mark.parametrize("kind", PACKINGS)
@pytest.mark.parametrize("part", [0.05, 0.5, 0.8, 0.9999])
def test_a_truncated_archive_is_refused(read, kind, part):
    data = PACKINGS[kind](TEXT)
    data = data.rstrip(b"\0") if kind == "tar" else data
    with pytest.raises(InputError, match=r"truncated|no tensor"):
        read(data[: int(part * len(data))])


@pytest.mark.parametrize("kind", CODECS)
@pytest.mark.parametrize("place", [0, 200])
def test_a_damaged_later_member_is_refused(read, kind, place):
    second = bytearray(CODECS[kind](TEXT))
    second[place] ^= 0x55
    with pytest.raises(InputError):
        read(CODECS[kind](TEXT) + second)


@pytest.mark.parametrize("pack", [tar, zip_])
def test_an_archive_must_hold_one_tensor(read, pack):
    with pytest.raises(InputError, match=r"more than one file \('a.tns', 'b.tns'\)"):
        read(pack({"a.tns": TEXT, "b.tns": TEXT}))
    with pytest.raises(InputError, match="no tensor"):
        read(pack(LITTER))


def test_endless_nesting_is_refused(read):
    data = TEXT
    for _ in range(5):
        data = gzip.compress(data)
    with pytest.raises(InputError, match="layers"):
        read(data)


@pytest.mark.parametrize("pack", [bytes, PACKINGS["gzip"], PACKINGS["zip"]])
def test_standard_input_and_urls(monkeypatch, pack):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(pack(TEXT))))
    assert collect("-").cells == CELLS
    with fsspec.open("memory://streams/x", "wb") as file:
        file.write(pack(TEXT))
    assert collect("memory://streams/x").cells == CELLS


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_a_named_pipe_is_opened_once(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_bytes, args=[TEXT], daemon=True).start()
    assert collect(path).cells == CELLS


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(MissingInputError, match=r"absent\.tns: no such file"):
        collect(tmp_path / "absent.tns")
    with pytest.raises(InputError, match="is a folder"):
        collect(tmp_path)
