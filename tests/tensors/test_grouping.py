from collections import Counter

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from spartucker.tensors.grouping import group, tidied


@st.composite
def entries(draw):
    order = draw(st.integers(1, 5))
    highest = draw(st.sampled_from([1, 5, 2**32 - 2]))
    pool = draw(st.lists(st.integers(0, highest), min_size=1, max_size=4))
    index = st.tuples(*[st.sampled_from(pool)] * order)
    listed = draw(st.lists(st.tuples(index, st.integers(-2, 2)), min_size=1, max_size=150))
    return sorted(listed) if draw(st.booleans()) else listed, draw(st.permutations(range(order)))


@settings(max_examples=200)
@given(entries())
def test_grouping_equals_a_sorted_dictionary(case):
    listed, layout = case
    sums = Counter()
    for index, value in listed:
        sums[tuple(index[mode] for mode in layout)] += value
    coords = np.array([index for index, _ in listed], np.uint32)
    values = np.array([[value] for _, value in listed], float)

    fibres, repeats = group(coords, values, layout)
    fibres = tidied(fibres, repeats)

    found = list(zip(map(tuple, fibres.coords().tolist()), fibres.values[:, 0], strict=True))
    assert found == sorted(item for item in sums.items() if item[1])
    assert repeats == len(listed) - len(sums)
    assert fibres.size == len({index[:-1] for index, _ in found})
    assert values[:, 0].tolist() == [value for _, value in listed]
