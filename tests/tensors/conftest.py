import pytest

from spartucker.linalg import tall
from spartucker.options import RunOptions
from spartucker.runtime.job import Job
from spartucker.runtime.storage import Storage
from spartucker.tensors import block, dense, fibres, merge, residual, sparse, tiles


@pytest.fixture
def cramp(monkeypatch):
    """Make blocks, slabs and merges tiny and send all to scratch, as a huge tensor would."""

    def apply():
        monkeypatch.setattr(block, "_MOST_ENTRIES", 60)
        monkeypatch.setattr(dense, "_SLAB_CELLS", 40)
        monkeypatch.setattr(fibres, "_LEAST_BATCH", 7)
        monkeypatch.setattr(fibres, "_BATCH_BYTES", 1)
        monkeypatch.setattr(merge, "_FAN", 4)
        monkeypatch.setattr(residual, "_WINDOW_CELLS", 200)
        monkeypatch.setattr(Storage, "claim", lambda self, size: None)

    return apply


@pytest.fixture
def stream(monkeypatch):
    """Send every tall matrix to scratch, and cut it into bands and chunks of a few rows."""

    def apply(band):
        monkeypatch.setattr(sparse, "LONG_MODE", 4)
        monkeypatch.setattr(tiles, "LEAST_BAND", band)
        monkeypatch.setattr(tall, "_CHUNK_CELLS", 1)
        monkeypatch.setattr(tall, "_LEAST_CHUNK", band - 1)
        monkeypatch.setattr(Job, "band_room", property(lambda _: 1, lambda *_: None), raising=False)

    return apply


@pytest.fixture(params=["roomy", "cramped"])
def job(request, cramp, tmp_path):
    if request.param == "cramped":
        cramp()
    with Job(RunOptions(scratch=tmp_path / "scratch", threads=2)) as job:
        yield job
