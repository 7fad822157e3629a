"""A column of values, which are numbers or text that spells them.

Whether 1,250 or 1.250 has decimals or thousands may show only in the last row. Such cells are read
as decimals, and flagged.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spartucker.errors import InputError
from spartucker.readers.checks import first_invalid, with_remainders
from spartucker.readers.fields import (
    THOUSANDS,
    cannot_hold,
    excerpt,
    read_number,
    read_value,
    remainder_in,
)
from spartucker.readers.tables.cells import NOT_AVAILABLE
from spartucker.readers.tables.columns import CellError
from spartucker.readers.tables.labels import EMPTY, check_filled, is_text, plain
from spartucker.tensors.remainders import EXACT, MOST_DIGITS, split_integers
from spartucker_kernels.parse_numbers import COMMA_MARK, PADDING, POINT_MARK, find_remainders

_SHORT = 15  # Float64 keeps any number of so many digits.


class Mark(NamedTuple):
    """How a cell is written."""

    character: str  # its decimal mark, if it has or implies one
    is_unclear: bool = False  # that may separate thousands instead
    is_grouped: bool = False  # the other mark separates its thousands


class Values(NamedTuple):
    """Some cells as finite float64, and the row and text of the first with each kind of mark."""

    numbers: np.ndarray
    unclear: np.ndarray | int = 0  # for each cell, its mark's byte if that is unclear
    marks: tuple[tuple[int, Mark, str], ...] = ()
    remainders: np.ndarray | None = None
    rounded: tuple[int, str] | None = None  # the row and text of a number that cannot be held


class ValueColumn:
    """Reads values on any thread. `note` takes what was found in the order of the rows."""

    def __init__(self, is_exact: bool = False) -> None:
        """With `is_exact`, numbers get their remainders, and decimals are read as their digits."""
        self._is_exact = is_exact
        self.rounded: str | None = None  # a sentence about the first number that is
        self._marks: dict[Mark, tuple[str, str]] = {}  # the first cell's place and text

    @property
    def has_marks(self) -> bool:
        """Whether any cell of text has a decimal mark."""
        return bool(self._marks)

    def parse(self, column: pa.Array) -> Values:
        """Each cell's number."""
        check_filled(column := plain(column))
        kind, types = column.type, pa.types
        if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
            values = Values(column.to_numpy(zero_copy_only=False))
        elif is_text(column):
            values = self._parse_text(column)
        elif types.is_decimal(kind) and self._is_exact:
            values = _digits(column)
        elif types.is_decimal(kind):  # Through text, which rounds correctly.
            values = Values(column.cast(pa.string()).cast(pa.float64()).to_numpy())
        else:
            raise CellError(0, f"{kind} cells are not numbers")
        if invalid := first_invalid(values.numbers, has_remainders=True):
            is_missing = np.isnan(values.numbers[invalid[0]])
            way_out = ", or drop such rows with `skip_incomplete=True`" * bool(is_missing)
            raise CellError(invalid[0], invalid[1] + way_out)
        if is_text(column):
            return _with_remainders(values, column, self._is_exact)
        if types.is_integer(kind) and (wide := with_remainders(values.numbers)).ndim == 2:
            return Values(wide[:, 0], remainders=wide[:, 1])
        return values

    def note(self, values: Values, place: Callable[[int], str], table: str) -> None:
        """Remember each kind of mark, and refuse a second kind of decimal mark."""
        if values.rounded and not self.rounded:
            row, text = values.rounded
            self.rounded = cannot_hold(place(row).removeprefix(table), text)
        for row, mark, text in values.marks:
            if mark not in self._marks:
                self._marks[mark] = place(row), text
                if len({each.character for each in self._marks if not each.is_unclear}) > 1:
                    raise self._mixed(mark)

    def finish(self) -> int:
        """The byte that separates thousands in the unclear cells, or 0."""
        sure = {mark.character for mark in self._marks if not mark.is_unclear}
        is_grouped = any(mark.is_grouped for mark in self._marks)
        thousands = 0
        for mark in (Mark(",", is_unclear=True), Mark(".", is_unclear=True)):
            if mark not in self._marks or mark.character in sure:
                continue
            if is_grouped:
                thousands = ord(mark.character)
            elif sure:
                raise self._mixed(mark)
            elif mark.character == ",":
                place, text = self._marks[mark]
                raise InputError(
                    f"{place}: the comma in {excerpt(text)} may mark decimals or thousands; "
                    "write numbers without thousands separators, with a point"
                )
        return thousands

    def _mixed(self, mark: Mark) -> InputError:
        other = next(m for m in self._marks if m.character != mark.character and not m.is_unclear)
        (_, earlier), (place, text) = (
            cell for m, cell in self._marks.items() if m in (mark, other)
        )
        return InputError(
            f"{place}: {excerpt(text)} and an earlier {excerpt(earlier)} mix points and commas; "
            "write numbers without thousands separators, with one kind of decimal mark"
        )

    def _parse_text(self, column: pa.Array) -> Values:
        try:
            numbers = column.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return _parse_slowly(column)
        # Once a point has marked decimals, they all do, or the column is refused.
        if Mark(".") in self._marks or not (points := pc.match_substring(column, ".")).true_count:
            return Values(numbers)
        unclear = pc.match_substring_regex(column, f"^{THOUSANDS.pattern}$")
        cells = {Mark("."): pc.and_not(points, unclear), Mark(".", is_unclear=True): unclear}
        rows = sorted((pc.index(found, True).as_py(), mark) for mark, found in cells.items())
        marks = tuple((row, mark, column[row].as_py()) for row, mark in rows if row >= 0)
        return Values(numbers, unclear.to_numpy(zero_copy_only=False) * ord("."), marks)


def _digits(column: pa.Array) -> Values:
    """Decimals without their point, so that their sums are those of integers."""
    wide = column.cast(pa.decimal256(76, column.type.scale))
    words = np.frombuffer(wide.buffers()[1], np.int64).reshape(-1, 4)
    words = words[wide.offset : wide.offset + len(wide)]
    numbers, remainders = split_integers(words[:, 0].view(np.uint64), words[:, 1]).T
    rounded = None
    fits = (words[:, 2:] == words[:, 1:2] >> 63).all(axis=1) & (np.abs(numbers) < MOST_DIGITS)
    for row in np.flatnonzero(~fits).tolist():
        number = column[row].as_py()
        numbers[row], remainders[row] = float(number.scaleb(column.type.scale, EXACT)), 0
        rounded = rounded or (row, str(number))
    return Values(numbers, remainders=remainders if remainders.any() else None, rounded=rounded)


def _with_remainders(values: Values, texts: pa.Array, is_exact: bool) -> Values:
    """Only a long number can have a remainder, and only a tiny one be lost altogether."""
    numbers, lengths = values.numbers, pc.binary_length(texts).to_numpy()
    is_tiny = (np.abs(numbers) < np.finfo(np.float64).tiny) & (lengths >= len("1e-400"))
    rows = np.flatnonzero(is_tiny | (is_exact & (lengths > _SHORT)))
    if not len(rows):
        return values
    cells = pc.utf8_trim_whitespace(texts.take(rows)).cast(pa.string())
    lines = pc.binary_join_element_wise(cells, "", "\n").buffers()[2]
    found, rounded = np.empty(len(rows)), None
    find_remainders(np.pad(np.frombuffer(lines, np.uint8), (0, PADDING)), found)
    for at in np.flatnonzero(np.isnan(found)).tolist():
        text, value = cells[at].as_py(), float(numbers[rows[at]])
        found[at] = remainder_in(text, value)
        if np.isnan(found[at]):
            found[at], rounded = 0, rounded or (int(rows[at]), text)
    remainders = np.zeros(len(numbers))
    remainders[rows] = found
    return values._replace(remainders=remainders if found.any() else None, rounded=rounded)


def _parse_slowly(column: pa.Array) -> Values:
    encoded = column.dictionary_encode()
    places = encoded.indices.to_numpy()
    texts = [text.strip() for text in encoded.dictionary.to_pylist()]
    numbers, unclear = np.empty(len(texts)), np.zeros(len(texts), np.uint8)
    marks: dict[Mark, tuple[int, Mark, str]] = {}
    for at, text in enumerate(texts):
        if (number := read_value(text)) is None:
            raise CellError(int(np.argmax(places == at)), _complaint(text))
        numbers[at], kind = number
        if THOUSANDS.fullmatch(text.replace("\N{MINUS SIGN}", "-")):
            mark, unclear[at] = Mark(text[-4], is_unclear=True), ord(text[-4])
        elif kind in (POINT_MARK, COMMA_MARK):
            mark = Mark("." if kind == POINT_MARK else ",", is_grouped=read_number(text) is None)
        else:
            continue
        if mark not in marks:
            marks[mark] = int(np.argmax(places == at)), mark, text
    return Values(numbers[places], unclear[places], tuple(marks.values()))


def _complaint(text: str) -> str:
    if not text:
        return EMPTY
    way_out = "correct or remove the row"
    if text in NOT_AVAILABLE:
        way_out = "drop such rows with `skip_incomplete=True`"
    elif any(map(str.isdigit, text)):
        way_out = "write numbers without brackets or units"
    return f"{excerpt(text)} is not a number; {way_out}"
