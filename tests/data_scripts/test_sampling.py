import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from data_scripts.sampling import apportion, batches, fill_tables, skewed_subsets

size_pairs = st.lists(st.tuples(st.integers(1, 30), st.integers(1, 30)), min_size=1, max_size=8)


@given(size_pairs, st.floats(0, 1))
def test_shares_keep_the_total_and_the_limits(pairs, fullness):
    least, most = np.sort(pairs).T
    total = round(least.sum() + fullness * (most - least).sum())
    shares = apportion(total, 1 / np.arange(1, len(pairs) + 1), least, most)
    assert shares.sum() == total
    assert (least <= shares).all() and (shares <= most).all()


def test_shares_follow_the_weights():
    assert apportion(60, np.array([1.0, 2.0, 3.0]), 0, 100).tolist() == [10, 20, 30]


@given(size_pairs)
def test_subsets_are_distinct_and_in_range(pairs):
    counts, sizes = np.sort(pairs).T
    drawn = skewed_subsets(counts, sizes, 3.0, np.random.default_rng(0))
    for group, count, size in zip(np.split(drawn, counts.cumsum()), counts, sizes, strict=False):
        assert len(set(group) & set(range(size))) == count


@given(size_pairs, st.floats(0, 1))
def test_tables_have_distinct_cells_in_every_row_and_column(pairs, fullness):
    rows, columns = np.transpose(pairs)
    least, most = (rows + columns - 1).sum(), rows @ columns
    total = round(least + fullness * (most - least))
    cell_rows, cell_columns = fill_tables(rows, columns, total, np.random.default_rng(0))
    assert len(set(zip(cell_rows, cell_columns, strict=True))) == len(cell_rows) == total
    assert set(cell_rows) == set(range(rows.sum()))
    assert set(cell_columns) == set(range(columns.sum()))


def test_batches_cover_every_group_once():
    counts = np.array([3, 50, 1, 1, 9, 2])
    assert [counts[batch].tolist() for batch in batches(counts, 10)] == [[3, 50], [1, 1, 9], [2]]
