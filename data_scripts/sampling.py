"""Vectorised draws of many small sets at once. A ragged array is its groups laid end to end."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike


def ragged(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of `counts` members, give each member's group and its place in that group."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - starts(counts)[groups]


def starts(counts: np.ndarray) -> np.ndarray:
    """Give the position of each group's first member."""
    return np.cumsum(counts) - counts


def batches(counts: np.ndarray, size: int) -> Iterator[slice]:
    """Cut the groups into runs of about `size` members."""
    cuts = np.flatnonzero(np.diff(starts(counts) // size)) + 1
    for first, last in pairwise([0, *cuts, len(counts)]):
        yield slice(first, last)


def apportion(total: float, weights: np.ndarray, least: ArrayLike, most: ArrayLike) -> np.ndarray:
    """Share out `total` in whole numbers, in proportion to `weights` as far as the limits allow."""
    least, most = np.asarray(least), np.asarray(most)
    low, high = 0.0, np.max(most) / weights.min()
    for _ in range(100):
        middle = (low + high) / 2
        shares = np.clip(middle * weights, least, most)
        excess = shares.sum() - total
        if abs(excess) < 0.25:
            break
        low, high = (low, middle) if excess > 0 else (middle, high)
    # Rounding the running sum keeps the total, and moves no share past a whole-number limit.
    whole = np.floor(shares)
    return (whole + np.diff(np.rint(np.cumsum(shares - whole)), prepend=0)).astype(np.int64)


def skewed_subsets(
    counts: np.ndarray, sizes: ArrayLike, skew: float, random: np.random.Generator
) -> np.ndarray:
    """For each group, draw its count of distinct numbers below its size, favouring small ones.

    The t-th of n numbers is t plus a draw from the t-th of n quantile ranges of a power law. The
    draws cannot decrease, so the numbers ascend strictly and need no check for repeats.
    """
    groups, places = ragged(counts)
    quantiles = (places + random.random(len(places))) / counts[groups]
    slack = (sizes - counts)[groups]
    return places + np.minimum((quantiles**skew * (slack + 1)).astype(np.int64), slack)


def fill_tables(
    rows: np.ndarray, columns: np.ndarray, total: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Occupy `total` cells of tables of the given sizes, densest in the top left corners.

    Every row and every column gets a cell. Returns each cell's row and column, with the rows
    numbered on through all the tables, and the columns likewise.
    """
    tables, places = ragged(rows)
    widths = columns[tables]
    counts = apportion(total, widths / (places + 1.0) ** 0.7, np.where(places, 1, widths), widths)
    cell_rows = np.repeat(np.arange(len(counts)), counts)
    cell_columns = skewed_subsets(counts, widths, 2.0, random)
    return cell_rows, cell_columns + starts(columns)[tables][cell_rows]
