"""Binary arithmetic coding under a mix of adaptive contexts, as in docs/format-mixing.md.

Each kernel both encodes and decodes, so that the two cannot drift apart: when decoding, it fills
the array that it otherwise reads. It returns the bytes used, or −1 if they cannot be its output.
"""

from typing import Any

import numpy as np

from spartucker_kernels.bits import bit_length
from spartucker_kernels.compiler import (
    BytesOut,
    Coords,
    CoordsOut,
    IndicesOut,
    Integers,
    IntegersOut,
    helper,
    kernel,
)

INPUTS, STATES, GROUPS = 7, 64, 16
# The coder's registers, then each input's context, slot, state and estimate, then the weights.
_LOW, _HIGH, _CODE, _AT = range(4)
_CONTEXT, _SLOT, _STATE, _ESTIMATE, WEIGHTS = range(4, 5 + 4 * INPUTS, INPUTS)
REGISTERS = WEIGHTS + 2 * GROUPS * INPUTS * STATES
_WORD = 0xFFFFFFFF
_ODD = np.uint64(0x9E3779B97F4A7C15)
_REACH = 2815
STRETCH = np.rint(256 * np.log((np.arange(4096) + 0.5) / (4095.5 - np.arange(4096)))).astype("i2")
SQUASH = np.rint(65536 / (1 + np.exp(np.arange(_REACH, -_REACH - 1, -1) / 256))).astype("u2")
_RATE = 131072 // (2 * np.arange(64) + 3)
_AGE = 16 * np.searchsorted([6, 16, 63], np.arange(64), side="right")
_u = np.uint64


@helper
def _join(first: int, second: int) -> int:
    word = (_u(first) + _u(second) + _u(1)) * _ODD
    return np.int64(word ^ (word >> _u(29)))


@helper
def _size(number: int) -> int:
    """A number itself if it is small, and else its sign, length and second bit."""
    magnitude = abs(number)
    if magnitude > 3:
        length = bit_length(magnitude)
        magnitude = 2 * length - 2 + (magnitude >> (length - 2) & 1)
    return magnitude if number >= 0 else -magnitude


@helper
def _start(state: Any, data: Any, decoding: bool) -> None:
    state[_HIGH] = _WORD
    for weight in range(WEIGHTS, REGISTERS, 2):
        state[weight] = 16000
    for at in range(4 if decoding else 0):
        state[_CODE] = state[_CODE] << 8 | (data[at] if at < len(data) else 0)


@helper
def _finish(state: Any, data: Any, decoding: bool) -> int:
    """One more byte, with zeros after it, lies within the last interval."""
    if state[_AT] >= len(data):
        return -1
    if not decoding:
        data[state[_AT]] = (state[_LOW] >> 24) + 1
    return state[_AT] + 1


@helper
def _bit(bit: int, node: int, twig: int, placed: int, group: int, coder: Any) -> int:
    """The first `placed` contexts tell nodes apart. The `twig`s of a node share a cache line."""
    state, table, data, decoding = coder
    mask, total = _u(len(table) - 1), 0
    for each in range(INPUTS):
        word = (_u(state[_CONTEXT + each]) + _u(node if each < placed else 0)) * _ODD
        slot = ((word >> _u(40)) ^ _u(twig if each < placed else twig & 1)) & mask
        check = np.int64(word >> _u(34)) & 63
        counter = np.int64(table[slot])
        if counter & 63 != check or counter == 0:
            table[slot] = counter = 0x80000040 | check
        weight = (group * INPUTS + each) * STATES + _AGE[_u(counter >> 10 & 63)]
        weight = WEIGHTS + 2 * (weight + (counter >> 6 & 15))
        estimate = np.int64(STRETCH[_u(counter >> 20)])
        total += state[_u(weight)] * estimate + state[_u(weight + 1)] * 128
        state[_SLOT + each], state[_STATE + each], state[_ESTIMATE + each] = slot, weight, estimate
    chance = np.int64(SQUASH[_u(min(max(total >> 16, -_REACH), _REACH) + _REACH)])

    low, high, code, at = state[_LOW], state[_HIGH], state[_CODE], state[_AT]
    middle = low + ((high - low) * chance >> 16)
    if decoding:
        bit = np.int64(code <= middle)
    low, high = (low, middle) if bit else (middle + 1, high)
    while (low ^ high) >> 24 == 0:
        if decoding:
            code = (code << 8 & _WORD) | (data[at + 4] if at + 4 < len(data) else 0)
        elif at < len(data):
            data[at] = low >> 24
        low, high, at = low << 8 & _WORD, (high << 8 & _WORD) | 255, at + 1
    state[_LOW], state[_HIGH], state[_CODE], state[_AT] = low, high, code, at

    miss = (bit << 16) - chance
    for each in range(INPUTS):
        weight, slot = state[_STATE + each], _u(state[_SLOT + each])
        state[_u(weight)] += (miss * state[_ESTIMATE + each] + 16384) >> 15
        state[_u(weight + 1)] += (miss + 128) >> 8
        counter = np.int64(table[slot])
        odds, seen, history = counter >> 16, counter >> 10 & 63, (counter >> 6 & 15) * 2 + bit
        odds += (bit * 65535 - odds) * _RATE[_u(seen)] >> 16
        history = history if history < 16 else 8 | (history & 7)
        table[slot] = odds << 16 | min(seen + 1, 63) << 10 | history << 6 | (counter & 63)
    return bit


@helper
def _number(number: int, coder: Any) -> int:
    """The magnitude's length in unary, its bits below the first, and the sign."""
    magnitude = abs(number)
    wanted, length, found, step = bit_length(magnitude), 0, 1, 0
    # One loop for the three stages, so that `_bit` is compiled once. `step` counts bits left.
    while True:
        if step == 0:
            bit, node, group = np.int64(length < wanted), length, min(length, 3)
        elif step > 1:
            bit, node, group = magnitude >> (step - 2) & 1, 64 * length + min(found, 63), 4
            group += np.int64(found > 1) + np.int64(found > 7)
        else:
            bit, node, group = np.int64(number < 0), -1, 7
        bit = _bit(bit, node >> 4, node & 15, INPUTS, 8 + group, coder)
        if step == 1:
            return -found if bit else found
        if step > 1:
            found, step = 2 * found + bit, step - 1
        elif bit and length < 61:
            length += 1
        elif length == 0:
            return 0
        else:
            step = length


@kernel
def code_matrix(
    numbers: IntegersOut,
    width: int,
    decoding: bool,
    data: BytesOut,
    state: IntegersOut,
    table: IndicesOut,
    levels: IntegersOut,
) -> int:
    """Rows of `width` integers below 2^48. `levels` is zeros, one for each column."""
    coder = (state, table, data, decoding)
    _start(state, data, decoding)
    mass = expected = held = 0
    for at in range(len(numbers)):
        column = at % width
        if column == 0:
            mass = expected = held = 0
        left, far_left = numbers[at - 1] if column else 0, numbers[at - 2] if column > 1 else 0
        above = numbers[at - width] if at >= width else 0
        far_above = numbers[at - 2 * width] if at >= 2 * width else 0
        # The column's usual magnitude, times this row's against the usual so far.
        level = levels[column]
        likely = _size(level * ((mass * 256 + 256) * 16 // (expected + 256)) >> 8)
        state[_CONTEXT] = _join(0, column)
        state[_CONTEXT + 1] = _join(1 << 32, likely)
        state[_CONTEXT + 2] = _join(_join(2 << 32, column), _size(left))
        state[_CONTEXT + 3] = _join(_join(3 << 32, _size(above)), _size(far_above))
        state[_CONTEXT + 4] = _join(_join(4 << 32, column), held)
        near = _size(2 * abs(left) + 2 * abs(above) + abs(far_left) + abs(far_above))
        state[_CONTEXT + 5] = _join(_join(5 << 32, near), likely >> 1)
        state[_CONTEXT + 6] = _join(_join(6 << 32, column), _size(above))
        numbers[at] = number = _number(numbers[at], coder)
        if abs(number) >> 48 or state[_AT] >= len(data):
            return -1
        magnitude = min(abs(number), 1 << 16)
        mass, expected = mass - (mass >> 4) + magnitude, expected - (expected >> 4) + level
        levels[column] += (magnitude * 256 - level) // min(at // width + 1, 32)
        held = _join(held, _size(number))
    return _finish(state, data, decoding)


@kernel
def code_values(
    numbers: IntegersOut,
    coords: Coords,
    decoding: bool,
    data: BytesOut,
    state: IntegersOut,
    table: IndicesOut,
    recent: IntegersOut,
) -> int:
    """An integer below 2^48 for each entry. `recent` is zeros, a power of two of them."""
    coder = (state, table, data, decoding)
    _start(state, data, decoding)
    last = coords.shape[1] - 1
    before = far_before = hits = level = 0
    for entry in range(len(numbers)):
        row, parent = np.int64(coords[entry, last]), np.int64(coords[entry, max(last - 1, 0)])
        place = _u(row) & _u(len(recent) - 1)
        opens = entry == 0 or coords[entry - 1, max(last - 1, 0)] != parent
        gap = 0 if opens else _size(row - coords[entry - 1, last])
        tail = 0
        for mode in range(1, last + 1):
            tail = _join(tail, coords[entry, mode])
        state[_CONTEXT] = _join(_join(0, _size(level >> 1)), gap)
        state[_CONTEXT + 1] = _join(1 << 32, row)
        state[_CONTEXT + 2] = _join(2 << 32, parent)
        state[_CONTEXT + 3] = _join(_join(3 << 32, coords[entry, max(last - 2, 0)]), parent)
        state[_CONTEXT + 4] = _join(4 << 32, tail)
        state[_CONTEXT + 5] = _join(_join(5 << 32, recent[place]), hits)
        state[_CONTEXT + 6] = _join(_join(6 << 32, before), _size(far_before))
        numbers[entry] = number = _number(numbers[entry], coder)
        if abs(number) >> 48 or state[_AT] >= len(data):
            return -1
        hits = (2 * hits + np.int64(number == recent[place])) & 7
        level += (16 * abs(number) - level) >> 2
        recent[place], before, far_before = number, number, before
    return _finish(state, data, decoding)


@helper
def _relatives(coords: Any, entry: int, level: int, sibling: int, state: Any) -> int:
    """Set the contexts that are an entry's earlier indices, and return the one just before."""
    parent, elder, lineage = 0, 0, _join(4 << 32, level)
    for earlier in range(level):
        parent, elder = np.int64(coords[entry, earlier]), parent
        lineage = _join(lineage, parent if earlier else 0)
    state[_CONTEXT] = _join(0, level)
    state[_CONTEXT + 1] = _join(_join(1 << 32, level), parent)
    state[_CONTEXT + 2] = _join(_join(2 << 32, level), elder)
    state[_CONTEXT + 3] = _join(_join(3 << 32, level), sibling)
    state[_CONTEXT + 4] = lineage
    return parent


@helper
def _find_forks(coords: Any, widths: Any, splits: Any, chain: Any) -> None:
    """The depth at which each entry leaves the one before, and the next entry to leave higher."""
    count = len(coords)
    for entry in range(count - 1, 0, -1):
        depth = level = 0
        while coords[entry, level] == coords[entry - 1, level]:
            depth += widths[level]
            level += 1
        differing = np.int64(coords[entry, level] ^ coords[entry - 1, level])
        splits[entry] = depth + widths[level] - bit_length(differing)
        later = entry + 1
        while later < count and splits[later] > splits[entry]:
            later = chain[later]
        chain[entry] = later


@kernel
def code_trie(
    coords: CoordsOut,
    widths: Integers,
    decoding: bool,
    data: BytesOut,
    state: IntegersOut,
    table: IndicesOut,
    visits: IntegersOut,
    work: CoordsOut,
    forks: BytesOut,
) -> int:
    """Ascending, distinct index tuples, as the binary trie of their bits, depth first.

    A node says whether it forks, and if not, which child it has. `visits` is zeros, a power of two
    of them; `work` has two rows as long as `coords`, and two more cells for each level in the
    first; `forks` is zeros, one for each bit of a tuple.
    """
    coder = (state, table, data, decoding)
    _start(state, data, decoding)
    count, order = coords.shape
    splits, chain, fibres, children = work[0], work[1], work[0, count:], work[1, count:]
    fibres[:], children[:] = 0, 0
    if not decoding:
        _find_forks(coords, widths, splits, chain)
    hits = 0
    for entry in range(count):
        split = -1
        if entry:
            split = len(forks) - 1
            while split >= 0 and not forks[split]:
                split -= 1
            if split < 0 or state[_AT] >= len(data):
                return -1
            forks[split] = 0
        later = entry + 1
        while not decoding and later < count and splits[later] > split:
            forks[splits[later]] = 1
            later = chain[later]

        top = 0
        for level in range(order):
            width = widths[level]
            previous = np.int64(coords[entry - 1, level]) if entry else 0
            done = min(max(split + 1 - top, 0), width)
            index = previous >> (width - done) | np.int64(top <= split < top + width)
            if split < top:
                fibres[level], children[level] = fibres[level] + 1, 0
            elif split < top + width:
                children[level] += 1
            if done < width:
                parent = _relatives(coords, entry, level, previous if done else -1, state)
                crowd = _join(_join(5 << 32, level), bit_length(np.int64(children[level])))
                first, path = np.int64(coords[entry, 0]) if level else -1, np.int64(done > 0)
                for depth in range(done, width):
                    below, node = width - depth, index + (1 << depth)
                    place = _u(_join(level << 40, node)) & _u(len(visits) - 1)
                    age = fibres[level] - (visits[place] >> 2)
                    last = visits[place] & 3
                    own = 1 + (first >> (below - 1) & 1) if first >> below == index else 0
                    state[_CONTEXT + 5] = _join(_join(crowd, (path & 7) * 64 + below), parent)
                    recall = (bit_length(abs(age)) * 4 + last) * 3 + own
                    state[_CONTEXT + 6] = _join(_join(6 << 32, level), recall * 16 + hits)
                    if level <= 2:
                        state[_CONTEXT + 4] = _join(crowd, (path & 63) * 64 + below + 4096)
                    group, placed = 2 * min(order - 1 - level, 3), 4 if level <= 2 else 5
                    twig = 2 * ((1 << depth % 3) + (index & (1 << depth % 3) - 1))
                    given = np.int64(coords[entry, level]) >> (below - 1) & 1
                    fork = bit = 0
                    for side in range(2):
                        bit = given if side else forks[top + depth]
                        bit = _bit(bit, node >> depth % 3, twig + side, placed, group + side, coder)
                        if side == 0 and bit:
                            fork, bit = 1, 0
                            break
                    forks[top + depth] = fork
                    outcome = 3 if fork else 1 + bit
                    visits[place] = np.int64(fibres[level]) << 2 | outcome
                    hits = (2 * hits + np.int64(outcome == last and age == 1)) & 15
                    index, path = 2 * index + bit, 2 * path + fork
            coords[entry, level] = index
            top += width
    return _finish(state, data, decoding)
