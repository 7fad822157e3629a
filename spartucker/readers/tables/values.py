"""A column of values, which are numbers or text that spells them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spartucker.readers.checks import first_unfit
from spartucker.readers.tables.columns import CellError
from spartucker.readers.text.fields import excerpt, read_number
from spartucker_kernels.parse import COMMA_MARK, POINT_MARK, UNCLEAR_MARK

_EMPTY = "the cell is empty; write 0 or remove the row"
_PLAINLY = "write numbers without thousands separators"


class ValueColumn:
    """Reads values, and keeps the first cell with each kind of decimal mark."""

    def __init__(self) -> None:
        self.marks: dict[int, tuple[int, str]] = {}  # the row in its batch, and the text

    def parse(self, column: pa.Array) -> np.ndarray:
        """Each cell as a finite float64."""
        if column.null_count:
            raise CellError(pc.index(column.is_null(), True).as_py(), _EMPTY)
        kind, types = column.type, pa.types
        if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
            values = column.to_numpy(zero_copy_only=False)
        elif types.is_string(kind) or types.is_large_string(kind):
            values = self._parse_text(column)
        elif types.is_decimal(kind):  # Through text, which rounds correctly.
            values = self._parse_text(column.cast(pa.string()))
        else:
            raise CellError(0, f"{kind} cells are not numbers")
        if unfit := first_unfit(values):
            raise CellError(*unfit)
        return values.astype(np.float64, copy=False)

    def ambiguity(self) -> str | None:
        """What is wrong with the cell in `marks[UNCLEAR_MARK]`, once all cells have been read."""
        if UNCLEAR_MARK not in self.marks or COMMA_MARK in self.marks:
            return None
        text = excerpt(self.marks[UNCLEAR_MARK][1])
        return f"the comma in {text} may mark decimals or thousands; {_PLAINLY}, with a point"

    def _parse_text(self, column: pa.Array) -> np.ndarray:
        try:
            values = column.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return self._parse_slowly(column)
        if POINT_MARK not in self.marks:
            row = pc.index(pc.match_substring(column, "."), True).as_py()
            if row >= 0:
                self._note(POINT_MARK, row, column[row].as_py())
        return values

    def _parse_slowly(self, column: pa.Array) -> np.ndarray:
        values = np.empty(len(column))
        for row, text in enumerate(map(str.strip, column.to_pylist())):
            if (number := read_number(text)) is None:
                has_digits = any(map(str.isdigit, text))
                advice = f"{_PLAINLY}, brackets or units" if has_digits else "remove the row"
                cause = f"{excerpt(text)} is not a number; {advice}"
                raise CellError(row, cause if text else _EMPTY)
            values[row], mark = number
            if mark and mark not in self.marks:
                self._note(mark, row, text)
        return values

    def _note(self, mark: int, row: int, text: str) -> None:
        for other, (_, earlier) in self.marks.items():
            if POINT_MARK in (mark, other):
                raise CellError(
                    row,
                    f"{excerpt(text)} and an earlier {excerpt(earlier)} mix points and commas; "
                    f"{_PLAINLY}, with one kind of decimal mark",
                )
        self.marks[mark] = row, text
