"""rANS coding of the leaves of fibres under an intensity model, as in docs/format-intensity.md.

A class of fibres gives each index a weight, and `masses` has the running sums of those. A leaf is
coded by the weight that it skips, scaled so that the fibre's remaining leaves lie 1 apart on
average. That scaled gap has a static, piecewise linear distribution, which a context chooses.

Each leaf needs the one before it and two reads from large tables. So a block is cut into lanes,
which are decoded in turn and wait for memory together.
"""

from typing import Any

import numpy as np

from spartucker_kernels.bits import bit_length
from spartucker_kernels.compiler import (
    Bytes,
    BytesOut,
    Coords,
    CoordsOut,
    Indices,
    IndicesOut,
    Integers,
    IntegersOut,
    Matrix,
    MatrixOut,
    helper,
    kernel,
)
from spartucker_kernels.lanes import count_at_most

LANES = 8
PRECISION = 28  # the bits of a probability, and those after the point of a scaled gap
ESCAPE = (1 << PRECISION) - 256  # The slots from here on stand for a leaf that is spelled out.
BINS = 100  # of a scaled gap plus a quarter, at four an octave
HISTORIES, COUNTS, DENSITIES = 5, 5, 6
CONTEXTS = HISTORIES * COUNTS * DENSITIES
WINDOW = 8  # `count_at_most` compares so many masses at once, and so many more follow the last
SLOT_GUIDE_BITS = 10
LOWEST_STATE = 1 << 31
_ONE = 1 << PRECISION
_u = np.uint64


@helper
def _context(history: int, left: int, room: int) -> int:
    """From the gap before, and the leaves that are left in so many indices."""
    density = (16 * left > room) + (4 * left > room) + (2 * left > room) + (8 * left > 7 * room)
    density += left >= room
    return (min(bit_length(left - 1), COUNTS - 1) * DENSITIES + density) * HISTORIES + history


@helper
def _unless_last(left: int) -> int:
    """A mask of ones, but 0 for a fibre's last leaf, at which a branch would be mispredicted."""
    return (1 - left) >> 63


@helper
def _history(gap: int, left: int) -> int:
    """What a leaf tells the next. The first of a fibre is told nothing."""
    return (1 + (gap > 0) + (gap >= _ONE >> 2) + (gap >= 2 * _ONE)) & _unless_last(left)


@helper
def _binned(gap: int) -> tuple[int, int]:
    """The bin of a scaled gap, and the fraction of that bin that lies below it."""
    shifted = gap + (_ONE >> 2)
    length = bit_length(shifted)
    aligned = shifted << (63 - length)
    return 4 * (length - PRECISION) + (aligned >> 60), aligned >> 32 & _ONE - 1


@helper
def _below(gap: int, cdfs: Any, table: int) -> int:
    """The count of slots that stand for smaller gaps."""
    at, fraction = _binned(gap)
    low, high = np.int64(cdfs[_u(table), _u(at)]), np.int64(cdfs[_u(table), _u(at + 1)])
    return low + ((high - low) * fraction >> PRECISION)


@kernel
def sum_weights(
    levels: Bytes, weights: Integers, masses: CoordsOut, guides: CoordsOut, shifts: IntegersOut
) -> None:
    """Fill each class's masses from its row of levels.

    `guides[k, mass >> shifts[k]]` becomes an index at most that which holds the mass.
    """
    size = masses.shape[1] - 1 - WINDOW
    for kind in range(len(masses)):
        own, sums, guide = levels[kind * size : (kind + 1) * size], masses[kind], guides[kind]
        total = 0
        for index in range(size):
            total += weights[own[index]]
        drop, total = max(bit_length(total) - 30, 0), 0
        for index in range(size):
            sums[index] = total
            total += max(weights[own[index]] >> drop, 1)
        sums[size:] = total
        shifts[kind] = shift = bit_length(total // len(guide))
        guide[:] = 0
        for index in range(size):
            guide[min(_u(sums[index] >> shift) + _u(1), _u(len(guide) - 1))] = index
        guide[-1] = latest = 0
        for cell in range(len(guide)):
            guide[cell] = latest = max(latest, np.int64(guide[cell]))


@kernel
def scale_gaps(
    starts: Indices,
    classes: Bytes,
    leaves: Indices,
    masses: Coords,
    lane_length: int,
    contexts: BytesOut,
    lows: IntegersOut,
    highs: IntegersOut,
    weights: IndicesOut,
) -> None:
    """Each leaf's context, the scaled gaps to its start and to its end, and its weight."""
    size, seam = masses.shape[1] - 1 - WINDOW, 0
    for fibre in range(len(classes)):
        own, stop = masses[classes[fibre]], np.int64(starts[fibre + 1])
        start = base = history = 0
        for entry in range(np.int64(starts[fibre]), stop):
            if entry == seam:
                history, seam = 0, seam + lane_length
            leaf, left, at = np.int64(leaves[_u(entry)]), stop - entry, _u(entry)
            low, high = np.int64(own[_u(leaf)]), np.int64(own[_u(leaf + 1)])
            rate = np.int64(_u(left << 40) // _u(own[_u(size)] - base))
            contexts[at], weights[at] = _context(history, left, size - start), high - low
            lows[at], highs[at] = (low - base) * rate >> 12, (high - base) * rate >> 12
            start, base, history = leaf + 1, high, _history(lows[at], left)


@kernel
def count_gaps(
    contexts: Bytes, lows: Integers, highs: Integers, shares: Matrix, counts: MatrixOut
) -> None:
    """A step of EM: share each leaf among the bins that it covers, by their present `shares`."""
    for entry in range(len(contexts)):
        own, totals = shares[contexts[entry]], counts[contexts[entry]]
        (first, before), (last, until) = _binned(lows[entry]), _binned(highs[entry])
        if first == last:
            totals[first] += 1
            continue
        head, tail = own[first] * (1 - before / _ONE), own[last] * (until / _ONE)
        whole = head + tail
        for at in range(first + 1, last):
            whole += own[at]
        totals[first] += head / whole
        totals[last] += tail / whole
        for at in range(first + 1, last):
            totals[at] += own[at] / whole


@kernel
def encode_leaves(
    contexts: Bytes,
    lows: Integers,
    highs: Integers,
    tables: Bytes,
    cdfs: Coords,
    states: IntegersOut,
    words: IndicesOut,
    escaped: BytesOut,
) -> int:
    """Fill `words` from its end, and return where they start. Mark the leaves that escape."""
    count, at = len(contexts), len(words)
    lane_length = -(-count // LANES)
    states[:] = LOWEST_STATE
    for step in range(lane_length - 1, -1, -1):
        for lane in range((count - step - 1) // lane_length, -1, -1):
            entry = _u(lane * lane_length + step)
            table, state = tables[contexts[entry]], states[_u(lane)]
            first = _below(lows[entry], cdfs, table)
            slots = _below(highs[entry], cdfs, table) - first
            escaped[entry] = slots == 0
            if slots == 0:
                first, slots = ESCAPE, _ONE - ESCAPE
            is_full = np.int64(state >> (63 - PRECISION) >= slots)
            words[_u(at - 1)] = state
            at, state = at - is_full, state >> 32 * is_full
            quotient = np.int64(_u(state) // _u(slots))
            states[_u(lane)] = (quotient << PRECISION) + state - quotient * slots + first
    return at


@helper
def _search(own: Any, start: int, rate: int, slot: int, cdfs: Any, table: int) -> int:
    """The leaf of a slot, by bisection."""
    low, high, base = start, len(own) - 1 - WINDOW, np.int64(own[start])
    while high - low > 1:
        middle = (low + high) >> 1
        if _below((own[middle] - base) * rate >> 12, cdfs, table) <= slot:
            low = middle
        else:
            high = middle
    return low


_STATE, _START, _HISTORY, _TABLE, _RATE, _BASE, _MASS, _LEAF = range(8)
REGISTERS = 8


@kernel
def decode_leaves(
    words: Indices,
    escapes: Integers,
    places: Indices,
    masses: Coords,
    guides: Coords,
    shifts: Integers,
    tables: Bytes,
    cdfs: Coords,
    slot_guides: Bytes,
    lanes: IntegersOut,
    leaves: IndicesOut,
    weights: IndicesOut,
) -> int:
    """Fill `leaves` and `weights`. Return the words that were read, or −1 for a false code.

    An entry's place is 256 × the leaves of its fibre that are left, plus the fibre's class. A lane
    has REGISTERS numbers, of which the state and the least index of its first leaf are given.
    Floats only guess where to look: integers then confirm the leaf, or find it.
    """
    count, size, at, spelled = len(leaves), masses.shape[1] - 1 - WINDOW, 0, 0
    lane_length = -(-count // LANES)
    for step in range(lane_length):
        active = _u((count - step - 1) // lane_length + 1)
        for lane in range(active):
            own, place = lane * _u(REGISTERS), places[lane * _u(lane_length) + _u(step)]
            kind, left, start = _u(place & 255), np.int64(place >> 8), lanes[own + _u(_START)]
            if start >= size:
                return -1
            base, total = np.int64(masses[kind, _u(start)]), np.int64(masses[kind, _u(size)])
            rate = np.int64(_u(left << 40) // _u(total - base))
            table = _u(tables[_u(_context(lanes[own + _u(_HISTORY)], left, size - start))])
            slot = min(lanes[own] & _ONE - 1, ESCAPE - 1)
            cell = (table << _u(SLOT_GUIDE_BITS)) + _u(slot >> PRECISION - SLOT_GUIDE_BITS)
            found = _u(slot_guides[cell])
            while cdfs[table, found + _u(1)] <= slot:
                found += _u(1)
            low, high = np.int64(cdfs[table, found]), np.int64(cdfs[table, found + _u(1)])
            inside = np.int64(found & _u(3)) + 4 + (slot - low + 0.5) / (high - low)
            gap = inside * (1 << np.int64(found >> _u(2))) - 4
            mass = np.int64(min(base + gap * (2.0**36 / rate), total - 1.0))
            lanes[own + _u(_TABLE)], lanes[own + _u(_RATE)] = table, rate
            lanes[own + _u(_BASE)], lanes[own + _u(_MASS)] = base, mass
            lanes[own + _u(_LEAF)] = guides[kind, _u(mass >> shifts[kind])]
        for lane in range(active):
            own = lane * _u(REGISTERS)
            kind = _u(places[lane * _u(lane_length) + _u(step)] & 255)
            near, mass, passed = _u(lanes[own + _u(_LEAF)]), lanes[own + _u(_MASS)], WINDOW
            while passed == WINDOW:
                passed = count_at_most(masses, kind, near + _u(1), np.int32(mass))
                near += _u(passed)
            lanes[own + _u(_LEAF)] = near
        for lane in range(active):
            own, entry = lane * _u(REGISTERS), lane * _u(lane_length) + _u(step)
            kind, left = _u(places[entry] & 255), np.int64(places[entry] >> 8)
            state, leaf = lanes[own], lanes[own + _u(_LEAF)]
            table, rate = _u(lanes[own + _u(_TABLE)]), lanes[own + _u(_RATE)]
            slot, base, is_found = state & _ONE - 1, lanes[own + _u(_BASE)], False
            while True:
                low, high = np.int64(masses[kind, _u(leaf)]), np.int64(masses[kind, _u(leaf + 1)])
                skipped = (low - base) * rate >> 12
                first = _below(skipped, cdfs, table)
                last = _below((high - base) * rate >> 12, cdfs, table)
                if first <= slot < last:
                    break
                if is_found:
                    first, last = ESCAPE, _ONE
                    if slot < ESCAPE:
                        return -1
                    break
                start, is_found = lanes[own + _u(_START)], True
                if slot < ESCAPE:
                    leaf = _search(masses[kind], start, rate, slot, cdfs, table)
                elif spelled < len(escapes) and start <= escapes[spelled] < size:
                    leaf, spelled = escapes[spelled], spelled + 1
                else:
                    return -1
            state = (last - first) * (state >> PRECISION) + slot - first
            is_low = np.int64(state < LOWEST_STATE)
            word = np.int64(words[_u(min(at, len(words) - 1))])
            lanes[own], at = state << 32 * is_low | word & -is_low, at + is_low
            leaves[entry], weights[entry] = leaf, high - low
            lanes[own + _u(_START)] = leaf + 1 & _unless_last(left)
            lanes[own + _u(_HISTORY)] = _history(skipped, left)
    return at if spelled == len(escapes) else -1


@kernel
def list_places(starts: Indices, classes: Bytes, places: IndicesOut) -> None:
    """The place of each entry, for `decode_leaves`."""
    for fibre in range(len(classes)):
        stop, kind = np.int64(starts[fibre + 1]), classes[fibre]
        for entry in range(np.int64(starts[fibre]), stop):
            places[_u(entry)] = (stop - entry) << 8 | kind
