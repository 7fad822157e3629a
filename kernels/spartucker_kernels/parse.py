"""Parse lines of indices and a value. Whatever is odd is left to the caller."""

import numpy as np

from spartucker_kernels.bits import (
    GROUP,
    WINDOW,
    find_byte,
    find_nondigits,
    leading_zeros,
    load_word,
    store_numbers,
    trailing_zeros,
)
from spartucker_kernels.compiler import (
    Bytes,
    IndicesOut,
    VectorOut,
    Words,
    helper,
    kernel,
)
from spartucker_kernels.parse_numbers import (
    COMMA,
    CR,
    EXACT_TENS,
    HASH,
    LF,
    PERCENT,
    POINT,
    POINT_MARK,
    QUOTE,
    SLASH,
    SPACE,
    TENS,
    Word,
    digits_value,
    next_line,
    read_number,
    skip,
)

MAX_LINE = 65536
_0, _1, _2, _4, _8 = map(Word, (0, 1, 2, 4, 8))


@helper
def _ending_word(text: Bytes, line: Word, ends: Word) -> tuple[Word, Word]:
    """The eight bytes before the first of some ends, and the other ends."""
    return load_word(text, line + trailing_zeros(ends) - _8), ends & ends - _1


@helper
def _clean_line(
    text: Bytes,
    line: Word,
    separator: int,
    marks: int,
    bounds: Words,
    order: Word,
    coords: IndicesOut,
    values: VectorOut,
    rests: VectorOut,
    row: Word,
) -> Word:
    """Read short indices, single separators and a value. Return the next line's position, or 0.

    One comparison finds the ends of all fields, so no field waits for the one before it. The
    indices are converted and checked a GROUP at a time, from the words that end with them.
    """
    ends = later = find_nondigits(text, line)
    for _ in range(order):
        later &= later - _1
    own = ends ^ later
    length = Word(WINDOW) - leading_zeros(own | _1)
    pairs = ~ends & ~ends >> _1
    fours = pairs & pairs >> _2
    is_empty, is_long = own & (own << _1 | _1), fours & fours >> _4 & ~ends >> _8
    faults = is_empty | is_long << Word(WINDOW) - length | own & ~find_byte(text, line, separator)
    if faults or not later:
        return _0
    for first in range(_0, order, Word(GROUP)):
        one, ends = _ending_word(text, line, ends)
        two, ends = _ending_word(text, line, ends)
        three, ends = _ending_word(text, line, ends)
        four, ends = _ending_word(text, line, ends)
        if not store_numbers(
            (one, two, three, four), bounds, _2 * first, coords, row * order + first
        ):
            return _0

    start, ends = line + length, later
    end = line + trailing_zeros(ends)
    if end - start - _1 < _8:
        whole = digits_value(load_word(text, start), end - start)
        following = next_line(text, end)
        if following:
            values[row] = np.int64(whole)
            return following
        last = line + trailing_zeros(ends & (ends - _1))
        decimals = last - end - _1
        short = text[end] == POINT and decimals - _1 < _8 and last - start <= Word(16)
        following = next_line(text, last)
        if short and marks & POINT_MARK and following:
            whole = whole * TENS[decimals] + digits_value(load_word(text, end + _1), decimals)
            values[row] = np.int64(whole) / EXACT_TENS[decimals]
            return following
    values[row], rest, end, mark = read_number(text, start, separator != COMMA)
    if len(rests):
        rests[row] = rest
    end = skip(text, end, SPACE)
    return _0 if mark & ~marks or end - line > Word(MAX_LINE) else next_line(text, end)


@helper
def _any_line(
    text: Bytes,
    line: Word,
    separator: int,
    marks: int,
    fields: Word,
    bounds: Words,
    order: Word,
    coords: IndicesOut,
    values: VectorOut,
    rests: VectorOut,
    row: Word,
) -> tuple[Word, Word]:
    """Read an entry or a line without one. Return the next line's position or 0, and the count."""
    position = skip(text, line, separator)
    first = text[position]
    is_entry = first > SPACE and first != HASH and first != PERCENT and first != SLASH
    may_comment = True
    values[row] = 1.0
    for field in range(fields if is_entry else _0):
        quoted = text[position] == QUOTE
        value, rest, end, mark = read_number(
            text, position + Word(quoted), quoted or separator != COMMA
        )
        if mark & ~marks or (quoted and text[end] != QUOTE):
            return _0, _0
        end += Word(quoted)
        if Word(field) == order:
            values[row] = value
            if len(rests):
                rests[row] = rest
        else:
            index = Word(min(abs(value), 2.0**32))
            if index != value or index - bounds[_2 * Word(field)] >= bounds[_2 * Word(field) + _1]:
                return _0, _0
            coords[row * order + Word(field)] = index
        position = skip(text, end, SPACE)
        if Word(field) + _1 == fields:
            position = skip(text, position, separator)
            may_comment = position > end and text[position] != PERCENT
        elif text[position] == separator:
            position = skip(text, position + _1, SPACE)
        elif separator > SPACE or position == end:
            return _0, _0

    first, second = text[position], text[position + _1]
    # A spreadsheet's "#N/A" or "#REF!" is no comment; the caller looks at those.
    hashed = first == HASH and Word(second - 65) >= Word(26)
    if may_comment and (hashed or first == PERCENT or (first == SLASH and second == SLASH)):
        while text[position] != LF and text[position] != CR:
            position += _1
    if position - line > Word(MAX_LINE):
        return _0, _0
    return next_line(text, position), Word(is_entry)


@kernel
def parse_lines(
    text: Bytes,
    start: int,
    stop: int,
    separator: int,
    marks: int,
    has_values: bool,
    bounds: Words,
    order: int,
    coords: IndicesOut,
    values: VectorOut,
    rests: VectorOut,
    filled: int,
) -> tuple[int, int, int]:
    """Append the entries on the lines that begin in text[start:stop] to `coords` and `values`.

    `bounds` holds each mode's first allowed index and how many are allowed, and allows anything in
    further modes up to a whole GROUP. `marks` are the allowed decimal marks. Parsing ends early
    when `values` is full, or ahead of a line that is not plainly an entry, blank or comment.
    Returns the position, entries and lines reached.
    `rests` is empty, or holds zeros and gets the remainders of integers.
    """
    modes, fields, spare = Word(order), Word(order + has_values), Word(len(bounds) // 2)
    position, row, lines = Word(start), Word(filled), 0
    while position < Word(stop) and row < Word(len(values)):
        following, found = _0, _1
        # A clean line is read from up to a word before it, and written to the end of its GROUP.
        if has_values and position >= _8 and row * modes + spare <= Word(len(coords)):
            following = _clean_line(
                text, position, separator, marks, bounds, modes, coords, values, rests, row
            )
        if following == _0:
            following, found = _any_line(
                text, position, separator, marks, fields, bounds, modes, coords, values, rests, row
            )
            if following == _0:
                break
        position = following
        row += found
        lines += 1
    return int(np.int64(position)), int(np.int64(row)), lines
