"""The coders of streams and tuples, against the plain decoders."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import plain_format
import plain_mixing
from packed_samples import spelled
from spartucker.packing.codecs import mixing
from spartucker.packing.codecs.streams import decode_stream, encode_stream
from spartucker.packing.codecs.values import decode_values, encode_values
from spartucker.packing.container.wire import Cursor
from spartucker_kernels import mixing as kernels
from spartucker_kernels.coding import mark_samples, read_varints, write_varints


def integers(rng, count, bits):
    """Of every length up to so many bits."""
    return rng.integers(1 - 2**bits, 2**bits, count) >> rng.integers(0, bits + 1, count)


def tuples(rng, widths, count):
    columns = [rng.choice(rng.integers(0, 2**width, 12), count) for width in widths]
    return np.ascontiguousarray(np.unique(np.column_stack(columns), axis=0), np.uint32)


def test_the_tables_are_those_of_the_specification():
    assert kernels.STRETCH.tolist() == plain_mixing.STRETCH
    assert kernels.SQUASH.tolist() == plain_mixing.SQUASH


def test_varints():
    numbers = [0, *(2**power - less for power in range(1, 64) for less in (0, 1)), 2**64 - 1]
    data, found = np.empty(10 * len(numbers), np.uint8), np.empty(len(numbers), np.uint64)
    data = data[: write_varints(np.array(numbers, np.uint64), data)]
    assert data.tobytes() == spelled(*numbers)
    assert read_varints(data, found) == len(data) and found.tolist() == numbers
    assert read_varints(data[:-1], found) == read_varints(np.full(99, 255, "u1"), found) == -1


def test_a_score_hashes_the_columns_outside_a_pair_and_then_its_first():
    def hashed(index, column):
        word = (index + (column + 1 << 32)) * 0x9E3779B97F4A7C15 % 2**64
        return (word ^ word >> 31) * 0xBF58476D1CE4E5B9 % 2**64

    coords, pairs = tuples(np.random.default_rng(0), [32, 3, 9, 1], 50), [[0, 1], [3, 2]]
    marks, scores = np.empty(len(coords), "u4"), np.empty((len(coords), 2), "u8")
    limits = np.array([2**63, 2**62], "u8")
    mark_samples(
        coords, np.array(pairs, "u4"), limits, np.empty(5 * 7, "u8"), marks, scores.ravel()
    )
    for cell, own in zip(coords.tolist(), scores.tolist(), strict=True):
        for pair, score in zip(pairs, own, strict=True):
            outside = sum(hashed(cell[at], at) for at in range(4) if at not in pair) % 2**64
            assert divmod(score, 2**32) == (outside >> 32, hashed(cell[pair[0]], pair[0]) >> 32)
    assert_array_equal(marks, (scores <= limits) @ [1, 2])


@pytest.mark.parametrize(("width", "count", "bits"), [(1, 1, 1), (3, 90, 48), (7, 1400, 2)])
def test_the_matrix_model(width, count, bits):
    numbers, found = integers(np.random.default_rng(width), count, bits), np.zeros(count, np.int64)
    code = mixing.code_matrix(width, numbers.copy(), None)
    assert mixing.code_matrix(width, found, code)
    assert found.tolist() == numbers.tolist() == plain_mixing.matrix(width, code, count)
    assert not mixing.code_matrix(width, found, code + b"\0")


@pytest.mark.parametrize(("widths", "bits"), [([32, 32], 48), ([2, 3, 17], 3), ([1] * 9, 20)])
def test_the_values_model(widths, bits):
    coords = tuples(rng := np.random.default_rng(bits), widths, 150)
    numbers, found = integers(rng, len(coords), bits), np.zeros(len(coords), np.int64)
    code = mixing.code_values(coords, numbers.copy(), None)
    assert mixing.code_values(coords, found, code)
    assert found.tolist() == numbers.tolist()
    assert plain_mixing.values(coords.tolist(), code, len(coords)) == numbers.tolist()


@pytest.mark.parametrize(
    "widths", [[0, 0], [32, 32], [0, 5, 0, 4], [4, 4, 4], [3, 0, 2, 9, 1, 5], [1] * 32]
)
def test_the_trie(widths):
    coords = tuples(np.random.default_rng(len(widths)), widths, 100)
    code, found = mixing.code_trie(coords.copy(), np.array(widths)), np.zeros_like(coords)
    assert mixing.code_trie(found, np.array(widths), code)
    assert found.tolist() == coords.tolist() == plain_mixing.trie(widths, code, len(coords))


def test_a_decoder_stops_at_the_end_of_its_code():
    code = mixing.code_matrix(1, np.arange(50), None)
    found = np.full(10**6, -(2**50))
    assert not mixing.code_matrix(1, found, code)
    assert found[-1] == -(2**50)


@pytest.mark.parametrize("bits", [0, 7, 31, 32, 47, 48, 63])
@pytest.mark.parametrize("count", [0, 1, 2, 25, 300])
def test_a_stream_of_any_range(bits, count):
    numbers = integers(np.random.default_rng(count), count, bits)
    numbers[:2] = [-(2**bits), 2**bits - 1][:count]
    mixer = partial(mixing.code_matrix, 1) if count < 300 else None
    code = encode_stream(numbers, mixer)
    assert_array_equal(decode_stream(cursor := Cursor(code), count, mixer), numbers, strict=True)
    assert cursor.is_done
    assert plain_format.Bytes(code).stream(count, plain_format.VECTOR) == numbers.tolist()


@pytest.mark.parametrize("values", [[0.0, -0.0, 3.0], [0.0, -0.0, 0.25], [0.0, 1e-300, -1e300]])
def test_zeros_keep_their_signs(values):
    code = encode_values(np.array(values))
    for found in [decode_values(Cursor(code), 3), plain_format.Bytes(code).values(3)]:
        assert found.tobytes() == np.array(values).tobytes()
