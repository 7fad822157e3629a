import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spartucker.errors import StoreError
from spartucker.files.scratch import Scratch
from spartucker.runtime.storage import Storage

VALUES = np.arange(100_000.0).reshape(-1, 2)
ARRAYS = [(np.arange(7), np.uint8), (VALUES, np.float32)]


@pytest.fixture
def scratch(tmp_path):
    with Scratch(tmp_path) as scratch:
        yield scratch


def test_arrays_spill_once_the_capacity_is_used_and_read_the_same(scratch):
    storage = Storage(scratch, 500_000)
    first, second = storage.put(ARRAYS), storage.put(ARRAYS)
    assert first.path is None and second.path.exists()
    storage.resize(0)
    assert first.memory is None
    for stored in (first, second):
        assert_array_equal(stored.read({1: range(10, 20)})[0], VALUES[10:20])
        assert stored.read({0: range(7)})[0].tolist() == list(range(7))


def test_memory_and_files_go_with_the_last_reference(scratch):
    storage = Storage(scratch, 500_000)
    held = [storage.put(ARRAYS), storage.put(ARRAYS)]
    path = held[1].path
    held.clear()
    assert not path.exists()
    assert storage.put(ARRAYS).path is None


def test_overwriting_reuses_the_memory_but_never_on_a_worker(scratch):
    storage = Storage(scratch, 500_000)
    old = storage.put(ARRAYS)
    memory = old.memory
    assert pickle.loads(pickle.dumps(storage)).put(ARRAYS[:1], over=old).path.exists()
    assert_array_equal(old.read({1: range(5)})[0], VALUES[:5])
    assert storage.put(ARRAYS[:1], over=old).memory is memory


def test_a_shortened_file_is_an_error(scratch):
    stored = Storage(scratch, 0).put(ARRAYS)
    stored.path.write_bytes(b"x")
    with pytest.raises(StoreError, match="cut short"):
        stored.read({1: range(100)})
