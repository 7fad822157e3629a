"""Rows of a Gaussian matrix Ω that is never stored. A row is named by an index tuple."""

from collections.abc import Sequence

import numpy as np

from spartucker.runtime.arena import temporary
from spartucker_kernels.gaussian import count_pairs, draw, tag_keys


def salts(seed: int, stream: int, modes: Sequence[int]) -> np.ndarray:
    """For each mode, the word that ties its indices to one seed and one stream."""
    sequences = (np.random.SeedSequence(seed, spawn_key=(stream, mode)) for mode in modes)
    return np.array([sequence.generate_state(1, np.uint64)[0] for sequence in sequences], np.uint64)


def tags(keys: np.ndarray, salted: np.ndarray) -> np.ndarray:
    """A temporary with a word for each index tuple. Those of a tuple's parts add up to its own."""
    # Keyed by the index tuple: a linear column index overflows on NELL-1.
    words = temporary(len(keys), np.uint64)
    tag_keys(keys, salted, words)
    return words


def gaussian_rows(row_tags: np.ndarray, first: int, count: int) -> np.ndarray:
    """A temporary with `count` columns, a multiple of 8, from the even column `first` on."""
    counters = temporary(len(row_tags) * count // 2, np.uint64)
    count_pairs(row_tags, first // 2, count // 2, counters)
    rows = temporary((len(row_tags), count))
    draw(counters, rows.reshape(-1))
    return rows
