from typing import NamedTuple

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from spartucker.options import RunOptions
from spartucker.runtime import arena
from spartucker.runtime.job import Job


class Item(NamedTuple):
    cost: int


def add(item, total):
    total += 1 / item.cost


@pytest.fixture
def executor():
    with Job(RunOptions(threads=3)) as job:
        yield job.executor


def test_a_map_keeps_the_order_and_draws_few_items_ahead(executor):
    items = iter(range(1000))
    results = executor.map(pow, items, 2)
    assert [next(results) for _ in range(5)] == [0, 1, 4, 9, 16]
    assert next(items) < 15


def test_a_sum_repeats_bit_for_bit(executor):
    items = [Item(cost) for cost in range(1, 300)]
    (total,) = {executor.sum(add, items, (1,))[0] for _ in range(10)}
    assert total == pytest.approx(np.sum(1 / np.arange(1, 300)))
    assert executor.sum(add, [], (2,)).tolist() == [0, 0]


def test_a_failing_task_fails_the_pass(executor):
    with pytest.raises(ZeroDivisionError):
        executor.sum(add, [Item(2), Item(0)], (1,))


def test_temporaries_reuse_the_arena_and_do_not_overlap(executor):
    def addresses(_):
        with arena.frame():
            first, second = arena.temporary(np.uint32(3)), arena.temporary((2, 2))
        return [each.ctypes.data for each in (first, second, arena.temporary(1))]

    ((first, second, again),) = executor.map(addresses, [0])
    assert (second - first, again) == (64, first)


def test_blas_gets_its_threads_back():
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with Job() as outer:
            with Job() as inner:
                assert inner.local is not outer.local
            assert 1 in [library["num_threads"] for library in threadpool_info()]
        assert threadpool_info() == before
