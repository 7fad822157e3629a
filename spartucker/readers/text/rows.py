"""A matrix with a line for each row, as a source of entries.

A row's index is the count of those before it, so one thread parses while the others sort.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spartucker.errors import InputError, OptionError
from spartucker.files.locations import size_of
from spartucker.options import ReadOptions
from spartucker.options.settings import each_of
from spartucker.printable import counted
from spartucker.readers import fields
from spartucker.readers.checks import check_declared_shape, check_shape, missing_cells
from spartucker.readers.fields import LineError, cannot_hold, excerpt
from spartucker.readers.labels import LabelBuffer
from spartucker.readers.streams import Stream, line_blocks
from spartucker.readers.tables.cells import NOT_AVAILABLE, kind_of
from spartucker.readers.tables.rows import decoded
from spartucker.readers.text.row_layouts import (
    TARGETS,
    RowLayout,
    grid_cells,
    sniff_grid,
    sniff_lists,
    sniff_pairs,
)
from spartucker.readers.wanted import Wanted
from spartucker.runtime.arena import pages
from spartucker.tensors.reading import DIGITS, TEXT, Field, Reading
from spartucker.tensors.source import MAX_MODE_SIZE, Description, Entries
from spartucker_kernels.parse_numbers import LONG_MARK, PADDING, WIDE_MARK
from spartucker_kernels.parse_rows import (
    COUNTED_PAIRS,
    GRID,
    LISTS,
    NAME_CELL,
    NUMBER_CELL,
    PAIRS,
    parse_rows,
)

BLOCK = 1 << 19
MAX_ROW = 1 << 23

_RECORDED = {GRID: "grid", LISTS: "lists", PAIRS: "svm", COUNTED_PAIRS: "lda-c"}
_TOTAL = re.compile(r"(grand )?totals?:?|sum|all", re.IGNORECASE)

Warn = Callable[[str], None]


def open_rows(stream: Stream, read: ReadOptions, warn: Warn, wanted: Wanted) -> "RowSource | None":
    """Open UTF-8 text if it has a line for each row, as `layout` or its content says."""
    if read.layout is None:
        if not (layout := sniff_pairs(stream.peek_lines(BLOCK))):
            return None
    elif read.layout == "grid":
        layout = sniff_grid(stream.name, stream.peek_lines(2 * MAX_ROW), read.header)
    else:
        layout = sniff_lists(stream.name, stream.peek_lines(BLOCK))
    for option in set(read.for_tables) - ({"header"} if read.layout == "grid" else set()):
        raise OptionError(f"{stream.name} has a line for each row; leave out `{option}`")
    return RowSource(stream, layout, read, warn, wanted)


@dataclass(frozen=True)
class _Parsed:
    entries: Entries
    end: int  # the bytes of the file that have been read

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.entries)

    def read(self, emit: Callable[[Entries], None]) -> int:
        emit(self.entries)
        return self.end


class RowSource:
    """Entries from rows in any of the layouts. It owns the stream."""

    def __init__(
        self, stream: Stream, layout: RowLayout, read: ReadOptions, warn: Warn, wanted: Wanted
    ) -> None:
        self.name, self._stream, self._layout = stream.name, stream, layout
        self._read, self._warn = read, warn
        self._parser = _Parser(stream.name, layout, wanted.is_exact)
        self._file = stream.file or stream
        self._length = size_of(self._file.location) if self._file.location else None
        like, base = wanted.like, layout.base
        if like and base is None and like.options.get("layout") == _RECORDED[layout.kind]:
            base = like.index_base or 1  # type: ignore[assignment]
        given = each_of(base if read.index_base is None else read.index_base)
        if len(given) > 2 or len(read.shape or "ij") != 2:
            raise InputError(f"{self.name} has 2 modes; give `shape` and `index_base` for two")
        self._bases = given[0], given[-1]
        if layout.width and read.index_base is not None:
            warn(f"{self.name} is a grid, so the index base has no effect on it")
        lines = stream.peek(BLOCK).count(b"\n") + 1
        rows = lines * max((self._length or 0) // BLOCK, 1)
        self.shape_hint = tuple(read.shape or layout.shape or (rows, layout.width or rows))

    def pieces(self, size: int) -> Iterator[_Parsed]:
        """The entries, `size` at a time."""
        filled = 0
        with self._stream:
            self._stream.read(self._layout.first.offset)
            for text in line_blocks(self._stream, BLOCK, MAX_ROW):
                coords, values, rests = self._parser.parse(text)
                start = 0
                while count := min(size - filled, len(values) - start):
                    if not filled:
                        held, has_rests = _room(size), False
                    part, place = slice(start, start + count), slice(filled, filled + count)
                    held[0][place], held[1][place] = coords[part], values[part]
                    if rests[part].any():
                        held[2][place], has_rests = rests[part], True
                    start, filled = start + count, (filled + count) % size
                    if not filled:
                        yield self._piece(held, size, has_rests)
            if filled:
                yield self._piece(held, filled, has_rests)

    def _piece(self, held: Sequence[np.ndarray], count: int, has_rests: bool) -> _Parsed:
        coords, values, rests = (each[:count] for each in held)
        values = np.column_stack([values, rests]) if has_rests else values
        return _Parsed(Entries(coords, values), self._file.taken)

    def account(self, report: int) -> tuple[float, float | None]:
        """A piece reports how far the file had been read."""
        return report, self._length

    def finish(self, lowest: Sequence[int], highest: Sequence[int]) -> Description:
        """Settle the first index and the shape, which empty rows count for."""
        layout, parser = self._layout, self._parser
        for title in layout.titles:
            self._warn(
                f"{self.name}, line {title.number}: skipped as a title: {excerpt(title.text)}"
            )
        for warning in layout.warnings:
            self._warn(warning)
        shape, bases = (parser.rows, layout.width), (0, 0)
        if layout.width:
            check_declared_shape(self.name, shape, self._read)
        else:
            shape, bases = self._extent(lowest[1:], highest[1:])
        check_shape(self.name, shape)
        lost = layout.not_kept + ([parser.rounded] if parser.rounded else [])
        if layout.titles:
            lost.append(f"{counted(len(layout.titles), 'line')} skipped above the table")
        if layout.kind == PAIRS:
            lost.append("the targets are not kept, nor any query ids or comments")
        if parser.missing:
            self._warn(missing_cells(self.name, parser.missing, math.prod(shape)))
            lost.append("missing cells become zeros")
        labels = parser.names.finish() or None, layout.column_names
        for names, what in zip(labels, ("row", "column"), strict=True):
            if names and _TOTAL.fullmatch(names[-1]):
                self._warn(
                    f"{self.name}: the last {what}, {excerpt(names[-1])}, is read like the others; "
                    "if it holds their sums, remove it"
                )
        first = (bases[0] if layout.kind == LISTS else bases[1], bases[1])
        reading = Reading(
            TEXT,
            values=(Field("", DIGITS, 2),) * (layout.kind != LISTS),
            index_base=None if layout.width or all(first) else first,
            options={"layout": _RECORDED[layout.kind]},
        )
        return Description(
            shape,
            bases if any(bases) else None,
            labels=labels if any(labels) else None,
            mode_names=(layout.corner, "column") if layout.corner not in ("", "column") else None,
            reading=reading,
            not_kept=tuple(lost),
        )

    def _extent(
        self, lowest: Sequence[int], highest: Sequence[int]
    ) -> tuple[tuple[int, int], tuple[int, int]]:
        """The shape and the first indices, given the extreme columns if there are any."""
        layout, parser = self._layout, self._parser
        is_listed = layout.kind == LISTS
        lows = [parser.heads[0] if is_listed else 1, min(lowest, default=1)]
        highs = [parser.heads[1] if is_listed else parser.rows - 1, max(highest, default=0)]
        bases = [min(*lows, 1) if base is None else base for base in self._bases]
        bases[0] *= is_listed
        if any(low < base for low, base in zip(lows, bases, strict=True)):
            raise InputError(
                f"{self.name} has an index 0; if it counts from 0, give `index_base=0`"
            )
        found = [max(high + 1 - base, 1) for high, base in zip(highs, bases, strict=True)]
        if layout.shape:
            check_declared_shape(self.name, layout.shape, self._read)
            if layout.shape[0] != parser.rows:
                raise InputError(
                    f"{self.name}: the header declares {layout.shape[0]:,} rows, but the file "
                    f"holds {parser.rows:,}; it may be truncated, or the header is wrong"
                )
        shape = layout.shape or self._read.shape or found
        if any(own > size for own, size in zip(found, shape, strict=True)):
            own, given = (" x ".join(map(str, sizes)) for sizes in (found, shape))
            raise InputError(f"{self.name} needs the shape {own}, which is more than {given}")
        return (shape[0], shape[1]), (bases[0], bases[1])


def _room(size: int) -> tuple[np.ndarray, ...]:
    """Coordinates, values and zero remainders, in pages that go back to the system when freed."""
    coords, values, rests = (pages(8 * size) for _ in range(3))
    return coords.view(np.uint32).reshape(size, 2), values.view(np.float64), rests.view(np.float64)


class _Parser:
    """The kernel takes the lines that are plain, and Python the rest."""

    def __init__(self, name: str, layout: RowLayout, is_exact: bool) -> None:
        self._name, self._layout, self._is_exact = name, layout, is_exact
        self.line, self.rows, self.missing = layout.first.number, 0, 0
        self.heads = MAX_MODE_SIZE, 0  # the least and the largest
        self.names = LabelBuffer()
        self.rounded: str | None = None

    def parse(self, block: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coordinates, values and remainders in some lines."""
        layout, room = self._layout, len(block) // 2 + 1
        text = np.frombuffer(block + b"\n" * PADDING, np.uint8)
        columns, values, rests = np.empty(room, np.uint32), np.empty(room), np.empty(room)
        rows, state = np.empty((room, 4), np.int64), np.zeros(5, np.int64)
        marks = layout.marks | WIDE_MARK | (0 if self._is_exact else LONG_MARK)
        grammar = layout.kind, ord(layout.separator), np.frombuffer(layout.cells, np.uint8), marks
        names: dict[int, str] = {}
        while True:
            parse_rows(text, len(block), *grammar, columns, values, rests, rows.ravel(), state)
            position, lines, count, filled, missing = state.tolist()
            if position >= len(block):
                break
            line = fields.LINE.match(block, position)
            assert line
            state[:2] = line.end(), lines + 1
            try:
                row = self._row(decoded(line[1]).strip("\ufeff\x1a"), self.line + lines)
            except LineError as error:
                raise InputError(f"{self._name}, line {self.line + lines}: {error}") from None
            if row is not None:
                head, entries = row
                for at, entry in enumerate(entries, filled):
                    columns[at], values[at], rests[at] = entry
                rows[count] = len(entries), int(head) if layout.kind == LISTS else 0, 0, 0
                names[count] = head
                state[2:4] = count + 1, filled + len(entries)
        lengths, heads, starts, ends = rows[:count].T
        if NAME_CELL in layout.cells:
            spans = enumerate(zip(starts.tolist(), ends.tolist(), strict=True))
            self.names.extend(
                names[at] if at in names else decoded(block[start:end]).strip('"')
                for at, (start, end) in spans
            )
        if layout.kind != LISTS:
            heads = np.arange(self.rows, self.rows + count)
        self.heads = int(heads.min(initial=self.heads[0])), int(heads.max(initial=self.heads[1]))
        self.line += lines
        self.rows += count
        self.missing += missing
        coords = np.column_stack([heads.astype(np.uint32).repeat(lengths), columns[:filled]])
        return coords, values[:filled], rests[:filled]

    def _row(self, line: str, number: int) -> tuple[str, list[tuple[int, float, float]]] | None:
        """A line's head, and the column, value and remainder of each entry. None for no row."""
        kind, content = self._layout.kind, fields.without_comment(line)
        if self._layout.width:
            return self._grid_row(line, content, number)
        if kind == LISTS:
            words = content.translate(str.maketrans('",;|', "    ")).split()
            indices = [
                _index(word.removesuffix(":") if not at else word) for at, word in enumerate(words)
            ]
            return (str(indices[0]), [(each, 1.0, 0.0) for each in indices[1:]]) if words else None
        if not (words := content.split()):
            return None
        head = "" if ":" in words[0] else words.pop(0)
        if kind == COUNTED_PAIRS and head != str(len(words)):
            raise LineError(f"the line declares {excerpt(head)} words, but has {len(words):,}")
        if head and not TARGETS.fullmatch(head):
            raise LineError(
                f"expected a target and then pairs such as 3:0.5, found {excerpt(line)}"
            )
        entries = []
        for word in words:
            index, colon, value = word.partition(":")
            if not colon:
                raise LineError(f"expected a pair such as 3:0.5, found {excerpt(word)}")
            if index != "qid":
                entries.append((_index(index), *self._value(value, number)))
        return head, entries

    def _grid_row(
        self, line: str, content: str, number: int
    ) -> tuple[str, list[tuple[int, float, float]]] | None:
        layout = self._layout
        name_at, width = layout.cells.find(NAME_CELL), len(layout.cells)
        cells = grid_cells(line, layout.separator)
        # What looks like a comment may be a name, such as a hashtag.
        is_full = name_at == 0 and len(cells) == width
        if content != line and not (is_full and "number" in map(kind_of, cells[1:])):
            cells = grid_cells(content, layout.separator)
        if not any(cells):
            return None
        if len(cells) < width or any(cells[width:]):
            raise LineError(f"expected {width:,} cells, found {len(cells):,}: {excerpt(line)}")
        entries = []
        numbers = (c for c, kind in zip(cells, layout.cells, strict=False) if kind == NUMBER_CELL)
        for column, cell in enumerate(numbers):
            if cell in NOT_AVAILABLE:
                self.missing += 1
            elif cell != "0" and (value := self._value(cell, number))[0]:
                entries.append((column, *value))
        return cells[max(name_at, 0)], entries

    def _value(self, cell: str, line: int) -> tuple[float, float]:
        if (number := fields.read_value(cell)) is None:
            raise LineError(f"the value {excerpt(cell)} is not a number")
        value, mark = number
        if not math.isfinite(value):
            raise LineError(f"the value is {excerpt(cell)}; values must be finite")
        if mark & ~self._layout.marks:
            raise LineError(
                f"the mark in {excerpt(cell)} may separate decimals or thousands; write numbers "
                "with a decimal point and without thousands separators"
            )
        rest = fields.remainder_in(cell, value) if self._is_exact or not value else 0.0
        if math.isnan(rest):
            self.rounded, rest = self.rounded or cannot_hold(f"line {line}", cell), 0.0
        return value, rest


def _index(word: str) -> int:
    index = (fields.read_number(word) or (-1.0, 0))[0]
    if not (0 <= index < MAX_MODE_SIZE and index.is_integer()):
        raise LineError(
            f"{excerpt(word)} is not an index from 0 to {MAX_MODE_SIZE - 1:,}; for labels, write "
            "a line for each entry and give `modes`"
        )
    return int(index)
