import sys

import pytest

from spartucker.errors import InputError, MissingInputError, StoreError
from spartucker.files import locations
from spartucker.files.atomic import check_file, exchange, replacing_file


def test_a_file_appears_only_when_it_is_whole(tmp_path):
    target = tmp_path / "new/x.tns"
    with replacing_file(target, False) as path:
        path.write_text("old")
        assert not target.exists()
    with pytest.raises(KeyboardInterrupt), replacing_file(target, True) as path:
        path.write_text("half")
        raise KeyboardInterrupt
    assert target.read_text() == "old"
    with replacing_file(target, True) as path:
        path.write_text("new")
    assert target.read_text() == "new"
    assert list(target.parent.iterdir()) == [target]


def test_a_file_gets_the_usual_permissions(tmp_path):
    (tmp_path / "usual").touch()
    with replacing_file(tmp_path / "x", False) as path:
        path.touch()
    assert (tmp_path / "x").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(StoreError, match="`force`"), replacing_file(tmp_path / "x", False) as path:
        path.write_text("second")
        (tmp_path / "x").write_text("first")
    assert (tmp_path / "x").read_text() == "first"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("folder", "not a regular file"),
        ("file/x", "not a folder"),
        (".", "working folder"),
        ("", "working folder"),
    ],
)
def test_impossible_targets_are_refused_early(tmp_path, monkeypatch, name, cause):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StoreError, match=cause):
        check_file(name, True)


@pytest.mark.skipif(sys.platform not in ("linux", "darwin"), reason="no atomic exchange")
def test_exchange_swaps_two_folders(tmp_path):
    for name in "ab":
        (tmp_path / name / f"in-{name}").mkdir(parents=True)
    assert exchange(tmp_path / "a", tmp_path / "b")
    assert (tmp_path / "a/in-b").exists() and (tmp_path / "b/in-a").exists()
    assert not exchange(tmp_path / "a", tmp_path / "absent")


def test_urls_are_told_from_paths(tmp_path):
    assert all(map(locations.is_url, ["s3://b/k", "simplecache::gs://b/k", "file:///x"]))
    assert not any(map(locations.is_url, ["a/b://c", "C://data", "x:y.tns", "-", tmp_path]))


def test_sizes_and_failures_of_local_paths(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/x").write_bytes(b"123")
    (tmp_path / "y").write_bytes(b"45")
    assert (locations.size_of(tmp_path), locations.size_of(tmp_path / "y")) == (5, 2)
    with pytest.raises(MissingInputError):
        locations.size_of(tmp_path / "absent")
    with pytest.raises(InputError, match="cannot be read"):
        locations.open_binary(tmp_path)
    with pytest.raises(InputError, match="not known"):
        locations.exists("nonsense://x")
