from bisect import bisect_left, bisect_right
from itertools import product

import numpy as np
from numpy.testing import assert_array_equal

from spartucker_kernels.grouping import count_keys
from spartucker_kernels.sorting import locate
from spartucker_kernels.tree import credit, grow_tree, weigh


def indices(values):
    return np.array(values, np.uint32)


def test_keys_of_a_box_come_in_row_major_order():
    keys = np.empty((15, 3), np.uint32)
    count_keys(7, np.array([5, 0, 2]), np.array([2, 3, 4]), keys)
    assert_array_equal(keys, list(product(range(5, 7), range(3), range(2, 6)))[7:22])


def test_locate_equals_bisect():
    random = np.random.default_rng(0)
    keys = sorted(random.integers(0, 4, (30, 2)).tolist())
    targets = [list(target) for target in product(range(5), repeat=2)]
    places = np.empty(len(targets), np.uint32)
    for after, reference in enumerate([bisect_left, bisect_right]):
        locate(indices(keys), indices(targets), indices([after] * len(targets)), places)
        assert places.tolist() == [reference(keys, target) for target in targets]


def test_a_tree_has_a_node_for_each_prefix_and_stops_at_its_allowance():
    keys = indices([[0, 1, 1], [0, 1, 4], [0, 2, 0], [3, 2, 0], [3, 2, 5]])
    tops, counts = np.empty(5, np.uint32), np.empty(3, np.int64)
    starts, last = np.empty((2, 6), np.uint32), np.empty((2, 5), np.uint32)
    assert grow_tree(keys, 1, np.array([1, 1, 1]), 100, tops, starts, last, counts) == 5
    assert counts.tolist() == [2, 3, 5] and tops[:2].tolist() == [0, 3]
    assert starts[0, :3].tolist() == [0, 2, 3] and last[0, :3].tolist() == [1, 2, 2]
    assert starts[1, :4].tolist() == [0, 2, 3, 5] and last[1].tolist() == [1, 4, 0, 0, 5]
    assert grow_tree(keys, 1, np.array([1, 1, 1]), 4, tops, starts, last, counts) == 2


def test_head_weights_equal_fancy_indexing():
    factor = np.arange(12.0).reshape(4, 3)
    links = (indices([0, 2, 5]), indices([3, 0]), indices([1, 3]))
    columns = indices([0, 2, 2, 1, 0])
    met = ([1, 1, 3, 3, 3], columns[[3, 4, 0, 1, 2]])
    weights = np.arange(1.0, 6.0)
    total, expected = np.zeros_like(factor), np.zeros_like(factor)
    np.add.at(expected, met, weights)
    credit(*links, total, columns, weights)
    assert_array_equal(total, expected)
    weigh(*links, factor, columns, weights)
    assert_array_equal(weights, np.arange(1.0, 6.0) * factor[met])
