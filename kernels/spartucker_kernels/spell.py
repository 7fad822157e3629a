"""Write entries as lines of text."""

import numpy as np

from spartucker_kernels.compiler import Bytes, BytesOut, Coords, Integers, helper, kernel

INDEX_BYTES = 11
VALUE_BYTES = 25
SPELLED = np.iinfo(np.int64).min

_LF, _SPACE, _MINUS, _ZERO = b"\n -0"
_ONE, _TEN = np.uint64(1), np.uint64(10)


@helper
def _spell_whole(number: np.uint64, text: BytesOut, start: np.uint64) -> np.uint64:
    end, bound = start + _ONE, _TEN
    while number >= bound:
        end += _ONE
        bound *= _TEN
    position = end
    while position > start:
        position -= _ONE
        text[position] = np.uint64(_ZERO) + number % _TEN
        number //= _TEN
    return end


@kernel
def spell_lines(coords: Coords, wholes: Integers, spelled: Bytes, text: BytesOut) -> int:
    """Write 1-based indices and a value on each line, and return the number of bytes.

    Where `wholes` has SPELLED, the value is the next line of `spelled`.
    """
    position, taken = np.uint64(0), np.uint64(0)
    for row in range(len(wholes)):
        for mode in range(coords.shape[1]):
            position = _spell_whole(np.uint64(coords[row, mode]) + _ONE, text, position)
            text[position] = _SPACE
            position += _ONE
        if wholes[row] == SPELLED:
            while spelled[taken] != _LF:
                text[position] = spelled[taken]
                position += _ONE
                taken += _ONE
            taken += _ONE
        else:
            text[position] = _MINUS
            position += np.uint64(wholes[row] < 0)
            position = _spell_whole(np.uint64(abs(wholes[row])), text, position)
        text[position] = _LF
        position += _ONE
    return int(np.int64(position))
