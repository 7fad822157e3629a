"""What a table's names and first rows say of its columns, and the options that would read it."""

import re
from collections.abc import Sequence
from contextlib import suppress

from spartucker.errors import InputError
from spartucker.readers.tables.columns import matches, place_of
from spartucker.readers.tables.layout import NOT_AVAILABLE, DoubtError, find_layout, kind_of
from spartucker.readers.text.fields import read_value
from spartucker.tensors.source import MAX_ORDER

NAME_COLUMNS = "name the columns to use with `modes` and `value`"

_VALUE = re.compile(r"val(ue)?s?|counts?|weights?|ratings?|scores?|amount|quantity|qty")
_ALSO_VALUE = re.compile(
    r"[nv]|cnt|freq(uency)?|total|sum|stars|sales|sold|price|revenue|clicks|views|plays|visits"
    r"|(.+ )(val(ue)?|count|weight|rating|score|amount)s?|(n|num|total) .+"
)
_TIME = re.compile(
    r"(.+ )?(time ?stamp|ts|date|datetime|unix ?(ts|time)?|epoch)( (m?s|utc))?|.+ at"
    r"|((event|start|end|click|post|review|unix review) ?)?time|t|when|year|month|week|day|hour"
)
_INDEX = re.compile(
    r"(.+ )?(id|idx|index|key|code)|(user|item|movie|node|product|tag|entity)id|[ijk]"
    r"|(col(umn)?|row|mode|dim|node|vertex|entity|user|item|person)( [a-z])?"
    r"|head|tail|rel(ation)?|subj(ect)?|obj(ect)?|pred(icate)?|src|source|dst|dest(ination)?"
    r"|target|tgt|from|to|sender|receiver|recipient|origin|movie|product|tag|word|term|layer"
    r"|doc(ument)?|category|genre|location|venue|author"
)
_ROW_NUMBER = re.compile(r"|id|row( (id|num(ber)?))?|index|no|nr|unnamed|(event|record) id")
_SAFE = re.compile(r"\w([\w .:/()+-]*[\w)])?")
# 1980 to 2100, in seconds
_UNIX = (3.2e8, 4.1e9)

Rows = Sequence[Sequence[str]]


def is_value_name(name: str, *, surely: bool = False) -> bool:
    """Whether a column of this name is what a tensor sums."""
    words = _words(name)
    return bool(_VALUE.fullmatch(words) or (not surely and _ALSO_VALUE.fullmatch(words)))


def is_mode_name(name: str) -> bool:
    """Whether a column of this name holds times or ids, which it makes no sense to sum."""
    words = _words(name)
    return not is_value_name(name) and bool(_TIME.fullmatch(words) or _INDEX.fullmatch(words))


def numbers_rows(name: str, cells: Sequence[str]) -> bool:
    """Whether a column only counts the rows."""
    counts = any(list(cells) == [str(n + base) for n in range(len(cells))] for base in (0, 1))
    return counts and len(cells) > 3 and bool(_ROW_NUMBER.fullmatch(_words(name)))


def are_timestamps(cells: Sequence[str]) -> bool:
    """Whether all cells are dates such as 20240131, or Unix times in one unit."""
    if not cells or all(
        re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", c) for c in cells
    ):
        return bool(cells)
    numbers = [(read_value(cell) or (0.0, 0))[0] for cell in cells]
    low, high = min(numbers), max(numbers)
    # Large measurements have fractions too, but are seldom this close together.
    if not all(number.is_integer() for number in numbers) and high > 1.2 * low:
        return False
    return any(_UNIX[0] * unit <= low and high <= _UNIX[1] * unit for unit in (1, 1e3, 1e6, 1e9))


def advice_for_text(head: bytes) -> str:
    """The options that read the text table which begins with `head`, as a way out."""
    with suppress(InputError):
        try:
            layout, flag = find_layout("", head, (), None), ""
        except DoubtError:
            layout = find_layout("", head, (), True)
            has_names = any(is_mode_name(name) or is_value_name(name) for name in layout.names)
            has_names |= layout.names == [str(at) for at in range(len(layout.names))]
            layout, flag = find_layout("", head, (), has_names), f" `header={has_names}`"
        rows = [row for row in layout.sample if len(row) == layout.width]
        if options := options_for(layout.names[: layout.width], rows):
            return f"read it as a table, for example with {options}{flag}"
    return NAME_COLUMNS


def options_for(names: Sequence[str], rows: Rows) -> str:
    """The likeliest modes and value, spelled as options."""
    columns = {at: [row[at] for row in rows] for at in range(len(names))}
    usable = [at for at, cells in columns.items() if any(cells)]
    if len(usable) > 2 and set(columns[usable[-1]]) <= {"0", "0.0", "-1"}:
        usable.pop()
    if len(usable) > 2 and any(names) and (not names[0] or numbers_rows(names[0], columns[0])):
        usable = [at for at in usable if at]
    numeric = [at for at in usable if {*map(kind_of, columns[at])} - {""} == {"number"}]
    value = _likely_value(names, columns, numeric, usable) if len(usable) > 2 else None
    modes = [at for at in usable if at != value]
    if value is not None and sum(at < value for at in modes) >= 2:
        # What follows the value is mostly a remark or another measure, unless it is a time.
        modes = [at for at in modes if at < value or _is_mode(names[at], columns[at])]
    if len(modes := modes[:MAX_ORDER]) < 2:
        return ""
    options = f"`modes='{','.join(_spelled(names, at) for at in modes)}'`"
    has_gaps = any("" in columns[at] for at in modes)
    if value is not None:
        options += f" `value='{_spelled(names, value)}'`"
        has_gaps |= any(cell in NOT_AVAILABLE for cell in columns[value])
    return options + " `skip_incomplete=True`" * has_gaps


def _likely_value(
    names: Sequence[str], columns: dict[int, list[str]], numeric: list[int], usable: list[int]
) -> int | None:
    for surely in (True, False):
        for at in numeric:
            if is_value_name(names[at], surely=surely):
                return at
    free = [at for at in numeric if not _is_mode(names[at], columns[at])]
    for at in reversed(free):
        if any(re.search(r"[.,]\d*[1-9]|^-", cell) for cell in columns[at]):
            return at
    last = usable[-1]
    if last in free and (names[last] or len(numeric) < len(usable)):
        return last
    # Ratings and weights stand before the time.
    is_before_time = len(usable) == 4 and usable[2] in free and are_timestamps(columns[last])
    return usable[2] if is_before_time and len(set(columns[usable[2]])) <= 10 else None


def _is_mode(name: str, cells: Sequence[str]) -> bool:
    return is_mode_name(name) or are_timestamps(cells) or {*map(kind_of, cells)} == {"date"}


def _spelled(names: Sequence[str], at: int) -> str:
    """A column's name if that finds it and needs no escaping, and else its number."""
    name, number = names[at], str(at + 1)
    is_found = bool(_SAFE.fullmatch(name)) and matches(name, names) == [at]
    return name if is_found and (place_of(name) is None or matches(number, names)) else number


def _words(name: str) -> str:
    """A name in lower-case words, without numbers: "userId2" is "user id"."""
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
