"""Turn lines into entries: the kernel takes what is plain, and Python looks at the rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from spartucker.readers import fields
from spartucker.readers.fields import LineError, excerpt
from spartucker.readers.streams import fill
from spartucker.runtime.arena import temporary
from spartucker.tensors.source import MAX_MODE_SIZE, Entries
from spartucker_kernels.bits import GROUP
from spartucker_kernels.parse import MAX_LINE, parse_lines
from spartucker_kernels.parse_numbers import (
    COMMA_MARK,
    LONG_MARK,
    PADDING,
    POINT_MARK,
    UNCLEAR_MARK,
    WIDE_MARK,
)

LOOKAHEAD = MAX_LINE + 2  # The last line that begins in a range, with its line end.
TAIL = 1 + PADDING
CHUNK = 1 << 19  # Text is parsed while it is still in the cache.
# A fault that ends in this gets the options which read the file as a table.
AS_TABLE = "; read it as a table with `modes`"


@dataclass(frozen=True)
class Grammar:
    """What the lines after the header look like."""

    order: int
    separator: str = " "
    has_values: bool = True
    shape: tuple[int, ...] | None = None
    bases: tuple[int, ...] | None = None  # None while the first index may be 0 or 1
    is_query: bool = False  # The values are ignored, and the options for tables do not apply.
    is_exact: bool = False  # Digits that float64 lacks are kept, as remainders.

    @property
    def way_out(self) -> str:
        """What to do about columns that are not indices and a value."""
        return "" if self.is_query or self.shape else AS_TABLE

    def size(self, mode: int) -> int:
        """How many indices a mode may have."""
        return self.shape[mode] if self.shape else MAX_MODE_SIZE

    def beyond(self, mode: int, index: str) -> str:
        """The complaint about an index that is too large."""
        if self.shape:
            shape = " x ".join(map(str, self.shape))
            return f"index {index} of mode {mode + 1} is outside the shape {shape}"
        return (
            f"index {index} of mode {mode + 1} is beyond the limit of {MAX_MODE_SIZE:,} slices "
            f"in a mode{self.way_out}"
        )


class Occurrence(NamedTuple):
    """A line, counted from 1, and something about it."""

    line: int
    text: str


@dataclass
class Report:
    """What some lines held, besides their entries.

    `firsts` has the first occurrence of each thing whose meaning depends on the whole file:
    ("zero", 0) for an index 0, ("last", mode) for an index that fits only if the count starts
    at 1, ("mark", kind) for a kind of decimal mark, and ("rounded", 0) for a value that is.
    """

    lines: int = 0
    entries: int = 0
    firsts: dict[tuple[str, int], Occurrence] = field(default_factory=dict)
    fault: Occurrence | None = None
    has_nonzero: bool = False
    end: int = 0


class Scanner:
    """Parses successive stretches of text, and emits the entries `size` at a time."""

    def __init__(self, grammar: Grammar, size: int, emit: Callable[[Entries], None]) -> None:
        self.report = Report()
        self._grammar = grammar
        self._emit = emit
        self._coords = temporary((size, grammar.order), np.uint32)
        self._values = temporary(size)
        self._rests = np.zeros(0)  # until a value has a remainder
        self._filled = 0
        # The kernel stops at whatever the report has yet to note.
        self._marks = POINT_MARK | COMMA_MARK | UNCLEAR_MARK if grammar.is_query else 0
        self._marks |= 0 if grammar.is_exact else WIDE_MARK | LONG_MARK
        self._first = np.array(grammar.bases or [1] * grammar.order)
        sizes = np.array([grammar.size(mode) for mode in range(grammar.order)])
        self._stop = sizes + (grammar.bases or 0)

    def scan(self, text: np.ndarray, position: int, stop: int) -> int:
        """Parse the lines that begin in text[position:stop], and return where the next begins.

        A line feed and PADDING more bytes follow the text. A fault ends the scan.
        """
        grammar, report = self._grammar, self.report
        while position < stop and not report.fault:
            position, self._filled, lines = parse_lines(
                text,
                position,
                stop,
                ord(grammar.separator),
                self._marks,
                grammar.has_values,
                self._bounds(),
                grammar.order,
                self._coords.reshape(-1),
                self._values,
                self._rests,
                self._filled,
            )
            report.lines += lines
            if self._filled == len(self._values):
                self.flush()
            elif position < stop:
                line, position = line_at(text, position)
                report.lines += 1
                try:
                    self._read_line(line)
                except LineError as error:
                    report.fault = Occurrence(report.lines, str(error))
        return position

    def scan_file(self, file: Any, length: float, *, skip_first: bool = False) -> None:
        """Parse the lines that begin in the next `length` bytes of a file."""
        text = temporary(CHUNK + LOOKAHEAD + TAIL, np.uint8)
        held = 0
        while length > 0 and not self.report.fault:
            stop = int(min(length, CHUNK))
            held += fill(file, text.data[held : stop + LOOKAHEAD])
            text[held] = ord("\n")
            position = self.scan(text, line_at(text, 0)[1] if skip_first else 0, min(stop, held))
            if position >= held and held < stop + LOOKAHEAD:
                return
            held = max(held - position, 0)
            text[:held] = text[position : position + held]
            length, skip_first = length - position, False

    def flush(self) -> None:
        """Emit the entries that are waiting."""
        count, self._filled = self._filled, 0
        self.report.entries += count
        if count and not self.report.fault:
            self.report.has_nonzero |= bool(self._values[0] or self._values[:count].any())
            values = self._values[:count]
            if len(self._rests):
                values = np.column_stack([values, self._rests[:count]])
                self._rests[:] = 0
            self._emit(Entries(self._coords[:count], values))

    def _bounds(self) -> np.ndarray:
        own = np.column_stack([self._first, self._stop - self._first]).ravel().tolist()
        return np.array(own + [0, 2**63] * (-len(self._first) % GROUP), np.uint64)

    def _read_line(self, raw: bytes) -> None:
        if len(raw) > MAX_LINE:
            raise LineError(fields.LONG_LINE)
        grammar, line = self._grammar, raw.decode(errors="replace")
        cells = fields.split_fields(fields.without_comment(line), grammar.separator)
        if not cells:
            return
        if len(cells) != grammar.order + grammar.has_values:
            raise LineError(
                f"expected {grammar.order} indices{' and a value' * grammar.has_values}, "
                f"found {len(cells)} field{'s' * (len(cells) != 1)}: {excerpt(line)}"
            )
        self._coords[self._filled] = [self._index(m, cells[m]) for m in range(grammar.order)]
        has_value = grammar.has_values and not grammar.is_query
        self._values[self._filled] = self._value(cells[-1]) if has_value else 1.0
        self._filled += 1

    def _index(self, mode: int, cell: str) -> int:
        index, grammar = self._number(cell), self._grammar
        subject = f"index {excerpt(cell)} of mode {mode + 1}"
        if index is None:
            raise LineError(f"{subject} is not a number{grammar.way_out}")
        if index < 0:
            raise LineError(f"{subject} is negative; indices start at 1 or 0{grammar.way_out}")
        if not index.is_integer():
            raise LineError(
                f"{subject} is not a whole number, and the value comes last{grammar.way_out}"
            )
        base = grammar.bases[mode] if grammar.bases else None
        if index > grammar.size(mode) - (base == 0):
            raise LineError(
                grammar.beyond(mode, cell[:30])
                + ", counting from 0" * bool(base == 0 and grammar.shape)
            )
        if index == 0 and base == 1:
            raise LineError(
                f"index 0 in mode {mode + 1}, which counts from 1; "
                "if it counts from 0, give `index_base=0`"
            )
        if index == 0 and base is None:
            self._note("zero", 0, cell)
            self._first[:] = 0
        if index == grammar.size(mode) and base is None:
            self._note("last", mode, cell)
            self._stop[mode] = index + 1
        return int(index)

    def _value(self, cell: str) -> float:
        value = self._number(cell)
        if value is None:
            # A whole column of words is a mode or a remark.
            is_first = not (self.report.entries or self._filled)
            way_out = self._grammar.way_out * is_first
            raise LineError(f"the value {excerpt(cell)} is not a number{way_out}")
        if not math.isfinite(value):
            kind = "NaN" if math.isnan(value) else "infinite in double precision"
            raise LineError(f"the value {excerpt(cell)} is {kind}; values must be finite")
        rest = fields.remainder_in(cell, value) if self._grammar.is_exact or not value else 0.0
        if math.isnan(rest):
            self._note("rounded", 0, cell)
            rest = 0.0
        if rest and not len(self._rests):
            self._rests = np.zeros(len(self._values))
            self._marks |= WIDE_MARK
        self._rests[self._filled : self._filled + 1] = rest
        return value

    def _number(self, cell: str) -> float | None:
        if (number := fields.read_value(cell)) is None:
            return None
        value, mark = number
        if mark:
            self._note("mark", mark, cell)
            self._marks |= mark
        return value

    def _note(self, topic: str, detail: int, cell: str) -> None:
        self.report.firsts.setdefault((topic, detail), Occurrence(self.report.lines, cell))


def line_at(text: np.ndarray, position: int) -> tuple[bytes, int]:
    """The line from `position`, cut off just past the limit, and where the next one begins."""
    match = fields.LINE.match(text.data, position, position + LOOKAHEAD)
    assert match
    return match[1], match.end()
