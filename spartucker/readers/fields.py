"""The fields of a line and the numbers in them, in plain Python: complete, but slow."""

import math
import re
from decimal import Decimal

from spartucker.tensors.losses import NOT_HELD
from spartucker.tensors.remainders import EXACT, MOST_WHOLE, remainder_of
from spartucker_kernels.parse import MAX_LINE
from spartucker_kernels.parse_numbers import COMMA_MARK, POINT_MARK, UNCLEAR_MARK

LONG_LINE = f"the line is longer than {MAX_LINE:,} bytes, the limit; each entry needs its own line"
THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
SHEET_ERROR = r"#(?:N/A|NUM!|NULL!|REF!|VALUE!|DIV/0!|NAME\?)"
LINE = re.compile(rb"([^\r\n]*)(?:\r\n|\r|\n|\Z)")

# Joined files carry byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
_BLANKS = " \t\f\v\xa0\ufeff\x1a"
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?")
# One separator and no decimals, as in 1,250, is a plain number whose mark is unclear.
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<between>[,.'’ \xa0\u202f])(?:[0-9]{2,3}(?P=between))*[0-9]{3}"
    r"(?:(?!(?P=between))(?P<mark>[.,])[0-9]*)?"
)
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_COMMENT = rf"(?!{SHEET_ERROR})(?:#|//)"
_WHOLE_COMMENT = re.compile(rf'[{_BLANKS},;|]*"?(?:%|{_COMMENT})')
_TRAILING_COMMENT = re.compile(rf"(?<=[ \t,;|]){_COMMENT}")
_SPELLINGS = str.maketrans(",dD", ".ee")


class LineError(Exception):
    """What is wrong with a line. Whoever knows the line's number reports it."""


def without_comment(line: str) -> str:
    """The line up to its comment, if it has one."""
    return "" if _WHOLE_COMMENT.match(line) else _TRAILING_COMMENT.split(line, 1)[0]


def find_separator(line: str) -> str:
    """The character between this line's fields. A space or a tab stands for any run of both."""
    line = re.sub(r'"[^"]*"', "_", line).strip(_BLANKS)
    for separator in ";|":
        if separator in line:
            return separator
    # In "1 2 3,5" the comma is a decimal mark.
    if "," in line and (re.search(r",\s|,$", line) or len(line.replace(" ,", ",").split()) == 1):
        return ","
    return "\t" if "\t" in line else " "


def split_cells(line: str, separator: str) -> list[str]:
    """The fields between single separators, unquoted, with the empty ones."""
    if '"' in line:
        between = re.escape(separator)
        cells = re.findall(rf'((?:"[^"]*"|[^{between}])*){between}', line + separator)
    else:
        cells = line.split(separator)
    return [_unquoted(cell.strip(_BLANKS)) for cell in cells]


def split_fields(line: str, separator: str) -> list[str]:
    """The fields of a line, unquoted, without empty ones at either end."""
    if separator.isspace():
        cells = [
            _unquoted(cell) for cell in re.findall(r'(?:"[^"]*"|[^ \t])+', line.strip(_BLANKS))
        ]
    else:
        cells = split_cells(line, separator)
    filled = [place for place, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def read_number(field: str) -> tuple[float, int] | None:
    """The number that a field spells and its kind of decimal mark, or None."""
    field = field.replace("\N{MINUS SIGN}", "-")
    if _NOT_FINITE.fullmatch(field):
        return float(field), 0
    if not _NUMBER.fullmatch(field):
        return None
    if "," in field:
        mark = UNCLEAR_MARK if THOUSANDS.fullmatch(field) else COMMA_MARK
    else:
        mark = POINT_MARK if "." in field else 0
    return float(field.translate(_SPELLINGS)), mark


def read_value(field: str) -> tuple[float, int] | None:
    """As `read_number`, but with thousands separators too, which also show the decimal mark."""
    if number := read_number(field):
        return number
    if not (match := _GROUPED.fullmatch(field.replace("\N{MINUS SIGN}", "-"))):
        return None
    between, mark = match["between"], match["mark"]
    if not mark and re.search(r"\.[0-9]{2}\.", field):  # a date or an address
        return None
    is_comma, is_point = between == "." or mark == ",", between == "," or mark == "."
    value = float(match[0].replace(between, "").translate(_SPELLINGS))
    return value, COMMA_MARK if is_comma else POINT_MARK if is_point else 0


def remainder_in(field: str, value: float) -> float:
    """What `value`, as `read_value` gives it, lacks of a field. NaN if no remainder holds that.

    A field that is only its float64, printed to so many digits, lacks nothing. That goes for a
    64-bit integer only if it is the very same number.
    """
    text = field.replace("\N{MINUS SIGN}", "-")
    if not _NUMBER.fullmatch(text) and (match := _GROUPED.fullmatch(text)):
        text = text.replace(match["between"], "")
    number = Decimal(text.translate(_SPELLINGS), EXACT)
    if not value:
        return math.nan if re.match(r"[^eEdD]*[1-9]", text) else 0.0
    is_large = abs(value) > MOST_WHOLE
    printed = Decimal(value).quantize(number.normalize(EXACT), context=EXACT)
    is_float = is_large or not text.lstrip("+-").isdigit()
    if is_float and number in (Decimal(repr(value)), printed):
        return 0.0
    return math.nan if is_large else remainder_of(number, value)


def cannot_hold(place: str, field: str) -> str:
    """The sentence about a number that is rounded."""
    return f"the value {excerpt(field)} ({place}) {NOT_HELD}"


def excerpt(text: str) -> str:
    """The start of some text from a file, quoted and safe to print."""
    text = text.strip()
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:60].replace("\t", " "))
    return f'"{shown}{"..." if len(text) > 60 else ""}"'


def _unquoted(cell: str) -> str:
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        return cell[1:-1].replace('""', '"').strip(_BLANKS)
    return cell
