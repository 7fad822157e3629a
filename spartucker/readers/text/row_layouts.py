"""Text in which each line is a row of a matrix: which layout it has, and where its rows begin.

SVMlight and LDA-C show themselves by their pairs. A grid and an adjacency list may look just like
lines of indices and a value, so those are only ever suggested.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from spartucker.errors import InputError
from spartucker.printable import counted
from spartucker.readers import fields
from spartucker.readers.fields import excerpt
from spartucker.readers.tables.cells import check_not_json, kind_of
from spartucker.readers.tables.names import is_mode_name
from spartucker.readers.tables.rows import count_lines, decoded, trimmed
from spartucker_kernels.parse_numbers import COMMA_MARK, POINT_MARK, UNCLEAR_MARK
from spartucker_kernels.parse_rows import (
    COUNTED_PAIRS,
    GRID,
    LISTS,
    NAME_CELL,
    NUMBER_CELL,
    OTHER_CELL,
    PAIRS,
)

AS_GRID = "if it is a grid with a number for each cell, give `layout='grid'`"
AS_LISTS = "if each line has a node and then its neighbours, give `layout='lists'`"
TARGETS = re.compile(r"[-+.,0-9][-+.,0-9eE]*")

_SAMPLE_LINES, _SAMPLE_BYTES, _FEWEST_LINES = 100, 1 << 16, 6
_PAIR = r"(?:0|[1-9]\d*|qid):[-+]?(?:[\d.,]+(?:[eE][-+]?\d+)?|nan|inf)"
_PAIRS = re.compile(rf"(?:{TARGETS.pattern}[ \t]+)?{_PAIR}(?:[ \t]+{_PAIR})*+")
_CLOCK = re.compile(r"\S+\s+[12]?\d:[0-5]\d")
_OUTER = 20  # Columns of words are looked for among so many at either side of a grid.
_MOST_USUAL_ORDER = 6  # FROSTT's tensors have up to 5 modes.


class Line(NamedTuple):
    """A line that is not blank."""

    number: int
    offset: int
    end: int
    text: str
    content: str  # without its comment


@dataclass
class RowLayout:
    """How to read the rows."""

    kind: int  # one of the kernel's layouts
    first: Line
    separator: str = " "
    cells: bytes = b""  # the kind of each in a row of a grid
    marks: int = POINT_MARK
    column_names: list[str] | None = None
    corner: str = ""  # the name of the rows' names
    shape: tuple[int, ...] | None = None
    base: int | None = None
    titles: list[Line] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    not_kept: list[str] = field(default_factory=list)

    @cached_property
    def width(self) -> int:
        """The numbers in a row of a grid."""
        return self.cells.count(NUMBER_CELL)


def sample_lines(head: bytes) -> tuple[list[Line], list[Line]]:
    """The first lines with content, and the comments above them."""
    lines: list[Line] = []
    comments, number, counted, size = [], 1, 0, 0
    for match in re.finditer(rb"[^\r\n]+", head):
        number += count_lines(head[counted : match.start()])
        counted, text = match.end(), decoded(match[0]).lstrip("\ufeff")
        line = Line(number, *match.span(), text, fields.without_comment(text).strip())
        if line.content.strip(',;|" \t'):
            lines.append(line)
            size += len(text)
        elif not lines and text.strip(',;|" \t'):
            comments.append(line)
        if len(lines) >= (_SAMPLE_LINES if size < _SAMPLE_BYTES else _FEWEST_LINES):
            break
    return lines, comments


def sniff_pairs(head: bytes) -> RowLayout | None:
    """The layout of SVMlight or LDA-C, if this is one of them."""
    if not re.search(rb"\d:[-+\d.]", head[:_SAMPLE_BYTES]):
        return None
    lines, comments = sample_lines(head)
    paired = [line for line in lines if _PAIRS.fullmatch(line.content)]
    bare = [line for line in lines if TARGETS.fullmatch(line.content)]
    if not paired or 2 * len(paired) < len(lines) - len(bare):
        return None
    if all(_CLOCK.fullmatch(line.content) for line in paired):
        return None
    first = min(paired[:1] + bare[:1])
    layout = RowLayout(PAIRS, first, titles=lines[: lines.index(first)])
    if all(line.content.split()[0] == str(line.content.count(":")) for line in paired + bare):
        layout.kind, layout.base = COUNTED_PAIRS, 0
    elif layout.titles and re.fullmatch(r"\d+ \d+ \d+", layout.titles[-1].content):
        # The Extreme Classification Repository: the rows, the features and the classes.
        layout.shape, layout.base = tuple(map(int, layout.titles.pop().content.split()[:2])), 0
    elif any("indices are zero-based" in line.text for line in comments):  # as scikit-learn says
        layout.base = 0
    return layout


def sniff_lists(name: str, head: bytes) -> RowLayout:
    """The layout of an adjacency list."""
    lines = _lines(name, head)[0]
    first = next((line for line in lines if re.match(r'[",;|]*\d', line.content)), lines[0])
    titles = lines[: lines.index(first)]
    separator = next((mark for mark in ";|," if any(mark in e.content for e in lines[-3:])), " ")
    return RowLayout(LISTS, first, separator, titles=titles)


def sniff_grid(name: str, head: bytes, header: bool | None) -> RowLayout:
    """The layout of a grid, whose rows and columns may have names."""
    lines, comments = _lines(name, head)
    separator = _separator(lines)
    rows = [grid_cells(line.content, separator) for line in lines]
    usual = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    start = next(at for at, row in enumerate(rows) if not _is_title(row, usual) or row is rows[-1])
    titles, lines, rows = lines[:start], lines[start:], rows[start:]
    # A separator may end each line.
    usual -= all(len(row) > 2 and not row[-1] for row in rows[-1:] + rows[:1]) and not any(
        row[-1] for row in rows
    )
    layout = RowLayout(GRID, lines[0], separator, titles=titles)
    names = None
    if _are_names(name, layout, rows, usual) if header is None else header:
        names, rows = rows[0][:usual], rows[1:]
        if not rows:
            raise InputError(f"{name} has column names but no rows")
        layout.first = lines[0]._replace(offset=lines[0].end)  # The next row may be all empty.
    elif comments and header is None:  # as NumPy and BIOM write them
        cells = grid_cells(comments[-1].text.lstrip("#% "), separator)
        names = cells if len(cells) == usual and "word" in map(kind_of, cells[1:]) else None
    _assign_columns(name, layout, names, rows, usual)
    numbers = (
        c
        for row in rows
        for c, kind in zip(row[:1000], layout.cells, strict=False)
        if kind == NUMBER_CELL
    )
    marks = {number[1] for number in map(fields.read_value, numbers) if number}
    if POINT_MARK not in marks and (COMMA_MARK in marks or (separator == ";" and any(marks))):
        layout.marks = COMMA_MARK | UNCLEAR_MARK
    return layout


def grid_cells(text: str, separator: str) -> list[str]:
    """The cells of a line, with the empty ones."""
    if separator != " ":
        return fields.split_cells(text, separator)
    return [""] * text.startswith('"" ') + fields.split_fields(text, separator)


def likely_layout(head: bytes, *, is_refused: bool) -> str | None:
    """The way out for text that may have a line for each row. A refusal needs less evidence."""
    lines = sample_lines(head)[0]
    if not lines:
        return None
    separator = _separator(lines)
    rows = [grid_cells(line.content, separator)[:1000] for line in lines]
    widths = Counter(len(trimmed(row)) for row in rows)
    body = rows[len(rows) // 3 :]
    if (
        is_refused
        and len(widths) > 2
        and all(c.rstrip(":").isdigit() for r in body for c in trimmed(r))
    ):
        return AS_LISTS
    cells = [cell for row in body for cell in row[1:]]
    if len({*map(len, body)}) > 1 or not cells or {*map(kind_of, cells)} - {"number", ""}:
        return None
    width = widths.most_common(1)[0][0]
    if width > _MOST_USUAL_ORDER + 1 or (is_refused and len(rows[0]) > 3 and not rows[0][0]):
        return AS_GRID
    if is_refused:
        is_bare = all(kind_of(cell) == "number" for cell in rows[0] + body[0])
        return AS_GRID if is_bare and any(re.search(r"^-|\.\d*[1-9]", r[0]) for r in body) else None
    # Few tensors list zeros, and few have the index 0 that often.
    columns = [[_is_zero(row[at]) for row in rows if len(row) >= width] for at in (0, width - 1)]
    return AS_GRID if all(5 * sum(zeros) >= len(zeros) > 2 for zeros in columns) else None


def _is_zero(cell: str) -> bool:
    return (fields.read_value(cell) or (1, 0))[0] == 0


def _lines(name: str, head: bytes) -> tuple[list[Line], list[Line]]:
    check_not_json(name, head)
    lines, comments = sample_lines(head)
    if b"\0" in head[:1024]:
        raise InputError(f"{name} is not text; leave out `layout`")
    if not lines:
        raise InputError(f"{name} holds no rows")
    return lines, comments


def _separator(lines: list[Line]) -> str:
    """The one that leaves the fewest words among the cells after the first."""

    def merit(separator: str) -> tuple[bool, float]:
        rows = [grid_cells(line.content[:4096], separator)[1:200] for line in lines[-2:]]
        kinds = [kind_of(cell) for row in rows for cell in row]
        return bool(kinds), -kinds.count("word") / max(len(kinds), 1)

    return max("\t;|, ", key=merit)


def _is_title(cells: list[str], width: int) -> bool:
    is_words = any(kind_of(cell) == "word" for cell in cells[:2])
    return is_words and (width - len(cells) not in (0, 1) or len(trimmed(cells)) == 1 < width - 1)


def _are_names(name: str, layout: RowLayout, rows: list[list[str]], width: int) -> bool:
    """Whether the first row names the columns."""
    corner, *cells = rows[0][:width]
    kinds, below = [*map(kind_of, cells)], {kind_of(row[0]) for row in rows[1:]}
    if 2 * (kinds.count("word") + kinds.count("date")) > len(kinds):
        return True
    if len({*cells} - {""}) < len(cells) or not below or len(cells) < 2:
        return False
    is_named = "word" in below or "date" in below
    if not corner or (len(rows[0]) == width - 1 and is_named):
        return True
    if kind_of(corner) == "word" and not is_named:
        return True
    place = f"{name}, line {layout.first.number}: {excerpt(layout.first.text)}"
    numbers = [int(cell) for cell in cells if cell.isascii() and cell.isdigit()]
    steps = {after - before for before, after in pairwise(numbers)}
    if len(numbers) == len(cells) > 2 and len(steps) == 1 and (is_named or corner.isdigit()):
        raise InputError(
            f"{place} may be column names or a row; give `header=True` if it is names, "
            "or `header=False` if it is a row"
        )
    if is_named and len(numbers) == len(cells):
        layout.warnings.append(
            f"{place} is read as a row; if it is column names, give `header=True`"
        )
    return False


def _assign_columns(
    name: str, layout: RowLayout, names: list[str] | None, rows: list[list[str]], width: int
) -> None:
    """The first column of words names the rows, and any others are passed over."""
    texts = [0] * _has_row_names(name, layout, names, [row[0] for row in rows], width)
    for at in sorted({*range(1, width)[:_OUTER], *range(1, width)[-_OUTER:]}):
        if {kind_of(row[at]) for row in rows if len(row) > at} - {""} in ({"word"}, {"date"}):
            texts.append(at)
    kinds = dict.fromkeys(texts, OTHER_CELL) | dict.fromkeys(texts[:1], NAME_CELL)
    layout.cells = bytes(kinds.get(at, NUMBER_CELL) for at in range(width))
    if not layout.width:
        raise InputError(f"{name} has no column of numbers; for a table of labels, give `modes`")
    names = names and [""] * (width - len(names)) + names
    if names:
        layout.column_names = [each for at, each in enumerate(names) if at not in kinds]
        layout.corner = names[texts[0]] if texts else ""
    if others := [excerpt(names[at]) if names else str(at + 1) for at in texts[1:]]:
        layout.not_kept.append(f"{counted(len(others), 'column')} not used: {', '.join(others)}")
        layout.warnings.append(f"{name}: skipped for holding words: column {', '.join(others)}")


def _has_row_names(
    name: str, layout: RowLayout, names: list[str] | None, firsts: list[str], width: int
) -> bool:
    kinds = [*map(kind_of, firsts)]
    if 2 * (kinds.count("word") + kinds.count("date")) >= len(kinds):
        return True
    if not names:
        return False
    if len(names) < width or not names[0]:
        return True
    if len(set(firsts)) < len(firsts) or not all(map(str.isdigit, firsts)):
        return False
    if kind_of(names[0]) == "word" and "word" not in map(kind_of, names[1:]):
        return True
    if is_mode_name(names[0]) and not any(map(is_mode_name, names[1:2])):
        return True
    if len(firsts) > 3:
        layout.warnings.append(
            f"{name}: the column {excerpt(names[0])} is read as values; if it names the rows, "
            "leave its own name empty"
        )
    return False
