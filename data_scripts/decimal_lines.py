"""Write positive values of few decimals as FROSTT text.

The library's writer spells any float64 so that it reads back, which costs several times as much.
"""

from typing import Any

import numba
import numpy as np

from spartucker.tensors.source import Entries

_FIELD_BYTES = 22


def write_decimal_lines(stream: Any, entries: Entries, decimals: int) -> None:
    """Write 0-based entries to a binary stream as 1-based lines."""
    coords, values = entries
    text = np.empty(len(values) * (coords.shape[1] + 1) * _FIELD_BYTES, np.uint8)
    start = _spell(coords, np.rint(values * 10**decimals).astype(np.uint64), decimals, text)
    stream.write(text.data[start:])


@numba.njit(cache=True, nogil=True)
def _spell(coords: np.ndarray, units: np.ndarray, decimals: int, text: np.ndarray) -> int:
    """Fill `text` from its end, since division gives the last digit first; return its start."""
    ten, place, order = np.uint64(10), len(text), coords.shape[1]
    for line in range(len(units) - 1, -1, -1):
        for field in range(order, -1, -1):
            place -= 1
            if field == order:
                text[place] = ord("\n")
                number, fraction = units[line], decimals
                while fraction and not number % ten:
                    number, fraction = number // ten, fraction - 1
            else:
                text[place] = ord(" ")
                number, fraction = np.uint64(coords[line, field]) + np.uint64(1), 0
            while number or fraction >= 0:
                place -= 1
                text[place] = np.uint64(ord("0")) + number % ten
                number, fraction = number // ten, fraction - 1
                if fraction == 0:
                    place -= 1
                    text[place] = ord(".")
    return place
