import pytest

from spartucker.store import binsparse, chunks


@pytest.fixture
def target(tmp_path):
    return tmp_path / "x.zarr"


@pytest.fixture
def small_chunks(monkeypatch):
    """Make small arrays span several chunks."""
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 128)
    monkeypatch.setattr(binsparse, "CHUNK_ENTRIES", 10)
