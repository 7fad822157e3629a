"""Parse lines that are each a row of a matrix. Whatever is odd is left to the caller."""

from spartucker_kernels.bits import load_word
from spartucker_kernels.compiler import Bytes, IndicesOut, IntegersOut, VectorOut, helper, kernel
from spartucker_kernels.parse_numbers import (
    COMMA,
    CR,
    HASH,
    LF,
    NINE,
    PERCENT,
    PLUS,
    QUOTE,
    SLASH,
    SPACE,
    TAB,
    Word,
    append_digits,
    next_line,
    read_number,
    skip,
)

# What a row's line holds: cells; a target and pairs such as 3:0.5; the count of such pairs and the
# pairs; or an index and those of its columns.
GRID, PAIRS, COUNTED_PAIRS, LISTS = range(4)
NUMBER_CELL, NAME_CELL, OTHER_CELL = range(3)

_0, _1, _2 = map(Word, range(3))
_COLON, _A, _E, _N, _BOM = b":aen\xef"
_QID = Word(int.from_bytes(b"qid:", "little"))
_MOST_SLICES = Word(2**32 - 1)


@helper
def _ends_line(text: Bytes, position: Word) -> bool:
    return text[position] == LF or text[position] == CR


@helper
def _ends_cell(text: Bytes, position: Word, separator: int) -> bool:
    byte = text[position]
    return byte == separator or (separator == SPACE and byte == TAB) or _ends_line(text, position)


@helper
def _spaces(text: Bytes, position: Word, separator: int) -> Word:
    while text[position] == SPACE or (text[position] == TAB and separator != TAB):
        position += _1
    return position


@helper
def _index(text: Bytes, position: Word) -> tuple[Word, Word]:
    """Read an index. Return it and its end, which is 0 if there is none."""
    end, index, _ = append_digits(text, position, _0)
    return index, end if end > position and index < _MOST_SLICES else _0


@helper
def _row_head(text: Bytes, start: Word, layout: int) -> tuple[Word, Word]:
    """Read what stands before a row's pairs or indices. Return its number, and its end or 0."""
    if layout != PAIRS:
        number, end = _index(text, start)
        return number, end + Word(layout == LISTS and end > _0 and text[end] == _COLON)
    position = start
    while PLUS <= text[position] <= NINE or text[position] | 32 == _E:
        position += _1
    return _0, position if position > start else _0


@helper
def _text_cell(text: Bytes, start: Word, separator: int) -> Word:
    """The end of a cell that is not empty, or 0."""
    position = start
    if text[start] == QUOTE:
        position += _1
        while text[position] != QUOTE and not _ends_line(text, position):
            position += _1
        return position + _1 if text[position] == QUOTE else _0
    while text[position] != QUOTE and not _ends_cell(text, position, separator):
        position += _1
    return position if position > start else _0


@helper
def _row(
    text: Bytes,
    position: Word,
    layout: int,
    separator: int,
    cells: Bytes,
    marks: int,
    columns: IndicesOut,
    values: VectorOut,
    rests: VectorOut,
    filled: Word,
    rows: IntegersOut,
    at: int,
) -> tuple[Word, Word, int]:
    """Read a row's entries. Return its end or 0, the entries reached, and its missing cells."""
    is_grid, cell, texts, missing = layout == GRID, 0, 0, 0
    while not is_grid or cell < len(cells):
        start = _spaces(text, position, separator)
        if not is_grid and (_ends_line(text, start) or (text[start] == HASH and start > position)):
            while not _ends_line(text, start):
                start += _1
            return start, filled, 0
        if cell or not is_grid:
            if separator != SPACE and text[start] == separator:
                start = _spaces(text, start + _1, separator)
            elif start == position or (is_grid and separator != SPACE):
                return _0, filled, 0
        column, position, cell = Word(cell - texts), start, cell + 1
        if is_grid and cells[cell - 1] != NUMBER_CELL:
            position, texts = _text_cell(text, start, separator), texts + 1
            if position == _0:
                return _0, filled, 0
            if cells[cell - 1] == NAME_CELL:
                rows[at + 2], rows[at + 3] = start, position
            continue
        if is_grid:
            if text[start] | 32 == _N and text[start + _1] | 32 == _A:
                position = start + _2 + Word(text[start + _2] | 32 == _N)
            if (position > start or separator != SPACE) and _ends_cell(text, position, separator):
                missing += 1
                continue
        elif layout == PAIRS and load_word(text, start) & Word(0xFFFFFFFF) == _QID:
            position = _index(text, start + Word(4))[1]
            if position == _0:
                return _0, filled, 0
            continue
        else:
            column, position = _index(text, start)
            if position == _0 or (layout != LISTS and text[position] != _COLON):
                return _0, filled, 0
            start = position + _1
        value, rest = 1.0, 0.0
        if layout != LISTS:
            quoted = text[start] == QUOTE
            value, rest, position, mark = read_number(
                text, start + Word(quoted), quoted or separator != COMMA
            )
            if mark & ~marks or (quoted and text[position] != QUOTE):
                return _0, filled, 0
            position += Word(quoted)
        if value or not is_grid:
            columns[filled], values[filled], rests[filled] = column, value, rest
            filled += _1
    return skip(text, position, separator), filled, missing


@kernel
def parse_rows(
    text: Bytes,
    stop: int,
    layout: int,
    separator: int,
    cells: Bytes,
    marks: int,
    columns: IndicesOut,
    values: VectorOut,
    rests: VectorOut,
    rows: IntegersOut,
    state: IntegersOut,
) -> None:
    """Parse lines that are each a row of a matrix, up to `stop` or to a line that is not plain.

    `state` holds the position, and the counts of lines, rows, entries and missing cells. Each row
    appends four numbers to `rows`: its count of entries, the number at its head, and where its
    name starts and ends. `cells` gives the kind of each cell of a grid, whose zeros are left out.
    """
    while state[0] < stop:
        start = _spaces(text, Word(state[0]), separator)
        following, first = next_line(text, start), text[start]
        if following == _0:
            if first in (HASH, PERCENT, SLASH, _BOM):
                return
            head, position, before, at = _0, start, Word(state[3]), 4 * state[2]
            if layout != GRID:
                head, position = _row_head(text, start, layout)
                if position == _0:
                    return
            end, filled, missing = _row(
                text,
                position,
                layout,
                separator,
                cells,
                marks,
                columns,
                values,
                rests,
                before,
                rows,
                at,
            )
            following = next_line(text, end)
            if end == _0 or following == _0:
                return
            if layout == COUNTED_PAIRS and head != filled - before:
                return
            rows[at], rows[at + 1] = filled - before, head
            state[2] += 1
            state[3] = filled
            state[4] += missing
        state[0] = following
        state[1] += 1
