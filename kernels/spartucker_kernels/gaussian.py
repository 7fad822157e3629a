"""Counter-based Gaussians: entry (tag, column) is a pure function of those two numbers.

The hash is SplitMix64's finaliser. Box–Muller runs in float32 on polynomials, which vectorise
where library calls do not, and without fused operations, so every machine draws the same bits.
"""

import numpy as np

from spartucker_kernels.compiler import (
    Coords,
    CoordsOut,
    Indices,
    IndicesOut,
    Matrix,
    MatrixOut,
    VectorOut,
    Words,
    WordsOut,
    helper,
    kernel,
)

_STEP = np.uint64(0x9E3779B97F4A7C15)
_f32, _u32, _i32 = np.float32, np.uint32, np.int32


@helper
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def tag_keys(keys: Coords, salts: Words, tags: WordsOut) -> None:
    """Hash each index tuple. A sum over the modes, so their order in `keys` does not matter."""
    tags[:] = 0
    for mode in range(len(salts)):
        salt = salts[mode]
        for fibre in range(len(tags)):
            tags[fibre] += _mix(salt + np.uint64(keys[fibre, mode]) * _STEP)


@kernel
def count_pairs(tags: Words, first: int, pairs: int, counters: WordsOut) -> None:
    """For each tag, the counters of `pairs` pairs of columns, from pair `first` on."""
    for fibre in range(len(tags)):
        counter = tags[fibre] + np.uint64(first) * _STEP
        for start in range(0, pairs, 4):
            at = np.uint64(fibre * pairs + start)
            for lane in range(4):
                counters[at + np.uint64(lane)] = counter + np.uint64(start + lane) * _STEP


@kernel
def thin(
    keys: Coords,
    starts: Indices,
    rows: Indices,
    values: Matrix,
    tags: Words,
    threshold: float,
    new_keys: CoordsOut,
    new_starts: IndicesOut,
    new_rows: IndicesOut,
    new_values: MatrixOut,
) -> int:
    """Round each entry below the threshold to that or to 0, at random and without bias.

    The fibres' tags decide. Return the fibres left.
    """
    kept = left = np.uint64(0)
    unit = threshold / 2.0**53
    for fibre in range(len(keys)):
        first, tag = kept, tags[fibre]
        for at in range(np.uint64(starts[fibre]), np.uint64(starts[fibre + 1])):
            row, value = rows[at], values[at, 0]
            new_rows[kept], new_values[kept, 0] = row, value
            bits = _mix(tag + np.uint64(row) * _STEP) >> np.uint64(11)
            kept += np.uint64(abs(value) > np.int64(bits) * unit)
        for level in range(keys.shape[1]):
            new_keys[left, level] = keys[fibre, level]
        new_starts[left] = first
        left += np.uint64(kept > first)
    new_starts[left] = kept
    for at in range(kept):
        new_values[at, 0] = np.copysign(max(abs(new_values[at, 0]), threshold), new_values[at, 0])
    return int(left)


@helper
def _radius(bits: np.uint32) -> np.float32:
    """sqrt(−2 ln u), for the u in (0, 1] that 31 bits stand for."""
    pattern = _f32(_f32(_i32(bits >> _u32(1))) + _f32(0.5)).view(_i32)
    # u = 2^exponent · mantissa, with the mantissa within a factor √2 of 1.
    exponent = _i32(_i32(pattern - _i32(0x3F3504F3)) >> _i32(23))
    mantissa = _i32(pattern - _i32(exponent << _i32(23))).view(_f32)
    ratio = (mantissa - _f32(1)) / (mantissa + _f32(1))
    square = ratio * ratio
    series = _f32(4) + square * (_f32(4 / 3) + square * (_f32(4 / 5) + square * _f32(4 / 7)))
    return np.sqrt(abs(_f32(_i32(_i32(31) - exponent)) * _f32(1.3862943611198906) - ratio * series))


@kernel
def draw(counters: Words, normals: VectorOut) -> None:
    """Turn each counter into two independent standard normal values."""
    for at in range(len(counters)):
        word = _mix(counters[at])
        radius = _radius(_u32(word >> np.uint64(32)))
        # Half an angle in (−π/2, π/2), where short series do; the doubling formulas give the rest.
        half = _f32(_i32(word)) * _f32(np.pi / 2**32)
        square = half * half
        sine = _f32(-1 / 5040) + square * (_f32(1 / 362880) + square * _f32(-1 / 39916800))
        sine = half * (_f32(1) + square * (_f32(-1 / 6) + square * (_f32(1 / 120) + square * sine)))
        cosine = _f32(-1 / 720) + square * (_f32(1 / 40320) + square * _f32(-1 / 3628800))
        cosine = _f32(1) + square * (_f32(-1 / 2) + square * (_f32(1 / 24) + square * cosine))
        normals[2 * at] = radius * (cosine * cosine - sine * sine)
        normals[2 * at + 1] = radius * (_f32(2) * sine * cosine)
