"""Delimited text in blocks of whole rows: Arrow reads the clean blocks, plain Python the rest."""

import codecs
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from spartucker.errors import InputError
from spartucker.readers.streams import Stream
from spartucker.readers.tables.columns import Batch, find_columns, matches, missing_columns
from spartucker.readers.text.fields import excerpt

BLOCK = 2**20
MAX_ROW = 2**22
MAX_TITLE_LINES = 200

_MAX_HEADER = 2**20
_SEPARATORS = ",\t;|"
_LINE_END = re.compile(rb"\r\n|\r|\n")
_QUOTED = rb' *+"(?:[^"]++|"")*+" *+'
# Undecodable bytes arrive as lone surrogates. Latin-1 fills the five gaps of Windows-1252.
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class _Grammar:
    """Rows as RFC 4180 has them, with any line end and with spaces around quotes."""

    def __init__(self, separator: str) -> None:
        self.separator = separator
        between = re.escape(separator).encode()
        cell = rb'(?:%s|(?! *+")[^%s\r\n]*+)' % (_QUOTED, between)
        row = rb"%s(?:%s%s)*+(?:\r\n|\n|\r(?!\Z))" % (cell, between, cell)
        self.row = re.compile(row)
        self._rows = re.compile(rb"(?:%s)*+" % row)
        self._cell = re.compile(rb"(%s)[%s\r\n]" % (cell, between))

    def whole_rows(self, data: bytes) -> int:
        """The length of the well-formed, complete rows at the start of `data`."""
        if b'"' not in data:
            return max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        return self._rows.match(data).end()  # type: ignore[union-attr]

    def cells(self, row: bytes) -> list[str]:
        """A row's cells, unquoted and trimmed."""
        cells = (cell.strip(b" ") for cell in self._cell.findall(row.rstrip(b"\r\n") + b"\n"))
        plain = (cell[1:-1].replace(b'""', b'"') if cell[:1] == b'"' else cell for cell in cells)
        return [_decoded(cell).strip() for cell in plain]

    def rows(self, block: bytes, line: int) -> Iterator[tuple[int, list[str]]]:
        """The rows that are not blank, each with the number of its first line."""
        # A last "\r" is a whole line end here, which the pattern cannot know.
        for row in self.row.finditer(block + b"\n"):
            if any(cells := self.cells(row[0])):
                yield line, cells
            line += _count_lines(row[0])


@dataclass
class _Table:
    """A header, and how to take the wanted columns from the rows below it."""

    name: str
    grammar: _Grammar
    header: list[str]
    places: list[int]
    width: int = 0  # cells in the first row, which may differ from the header by empty last ones

    def read(self, block: bytes, line: int) -> Batch:
        columns = self._read_clean(block) if self.width else None
        if columns is None:
            rows = [cells for _, cells in self._data_rows(block, line)]
            columns = [pa.array([row[at] for row in rows], pa.string()) for at in self.places]
        return Batch(columns, partial(self._place, block, line))

    def find_width(self, block: bytes, line: int) -> None:
        for _, cells in islice(self._data_rows(block, line), 1):
            self.width = len(cells)

    def _read_clean(self, block: bytes) -> list[pa.Array] | None:
        """Arrow's reading, or None if the block has anything that Arrow would take differently."""
        if self.width > len(self.header) or (b' "' in block and self._has_padded_quote(block)):
            return None
        names = [str(at) for at in range(self.width)]
        wanted = [names[at] for at in self.places]
        try:
            table = csv.read_csv(
                pa.BufferReader(block),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
                csv.ParseOptions(delimiter=self.grammar.separator, newlines_in_values=True),
                csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [pc.utf8_trim_whitespace(column.combine_chunks()) for column in table.columns]
        blank_or_header = pa.array(["", self.header[self.places[0]]])
        return None if pc.any(pc.is_in(columns[0], blank_or_header)).as_py() else columns

    def _has_padded_quote(self, block: bytes) -> bool:
        between = re.escape(self.grammar.separator).encode()
        return re.search(rb'[%s\r\n] +"' % between, b"\n" + block) is not None

    def _data_rows(self, block: bytes, line: int) -> Iterator[tuple[int, list[str]]]:
        named = _trimmed(self.header)
        for number, cells in self.grammar.rows(block, line):
            if _trimmed(cells) == named:  # Files that were joined repeat their header.
                continue
            fits = len(cells) >= len(named) and not any(cells[len(self.header) :])
            if (fits and self.width in (0, len(cells))) or len(cells) == len(self.header):
                yield number, cells
            elif cells[0].partition(" ")[0] != "#":  # "#tag" may be a label of a cut row.
                raise InputError(
                    f"{self.name}, line {number}: expected {self.width or len(self.header)} "
                    f"cells, found {len(cells)}: {excerpt(self.grammar.separator.join(cells))}"
                )

    def _place(self, block: bytes, line: int, row: int) -> str:
        return f"line {next(islice(self._data_rows(block, line), row, None))[0]}"


def delimited_batches(
    stream: Stream, wanted: Sequence[str], warn: Callable[[str], None]
) -> Iterator[Batch]:
    """The wanted columns of a text table, as trimmed strings."""
    table, length, line = _find_header(stream.name, stream.peek(MAX_ROW), wanted)
    stream.read(length)
    is_warned = False
    for first, raw in _blocks(stream, table.grammar, line):
        block, foreign = _as_utf8(raw)
        if foreign is not None and not is_warned:
            is_warned = True
            warn(
                f"{stream.name}, line {first + _count_lines(raw[:foreign])}: the text is not "
                "UTF-8 and is read as Windows-1252; if labels look wrong, save it as UTF-8"
            )
        if not table.width:
            table.find_width(block, first)
        yield table.read(block, first)


def _find_header(name: str, head: bytes, wanted: Sequence[str]) -> tuple[_Table, int, int]:
    """The first row that names the wanted columns, where it ends, and the next line's number."""
    start = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    if not head[start:].strip():
        raise InputError(f"{name} is empty")
    text = head + b"\n"
    starts = [start, *(end.end() for end in islice(_LINE_END.finditer(text), MAX_TITLE_LINES))]
    grammars = [_Grammar(separator) for separator in _SEPARATORS]
    best: list[str] = []
    best_score = (0, 0)
    for start in starts:
        for grammar in grammars:
            if not (row := grammar.row.match(text, start)) or len(row[0]) > _MAX_HEADER:
                continue
            cells = grammar.cells(row[0])
            found = sum(bool(matches(column, cells)) for column in wanted)
            if found == len(wanted):
                table = _Table(name, grammar, cells, find_columns(name, wanted, cells))
                return table, row.end(), _count_lines(text[: row.end()]) + 1
            if (score := (found, sum(map(bool, cells)))) > best_score:
                best, best_score = cells, score
    if b"\0" in head[:1024] or best_score[1] < 2:
        raise InputError(
            f"{name} is neither Parquet nor text with a row of column names "
            "that are separated by commas, tabs, semicolons or bars"
        )
    raise missing_columns(name, wanted, best)


def _blocks(stream: Stream, grammar: _Grammar, line: int) -> Iterator[tuple[int, bytes]]:
    """Blocks of whole rows, each with the number of its first line."""
    rest = b""
    while True:
        more = stream.read(BLOCK)
        # Joined files carry byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
        data = (rest + more if more else rest.rstrip(b"\x1a") + b"\n").replace(codecs.BOM_UTF8, b"")
        length = grammar.whole_rows(data)
        block, rest = data[:length], data[length:]
        if block:
            yield line, block
            line += _count_lines(block)
        if len(rest) > MAX_ROW or (rest and not more):
            cause = f"the row is longer than {MAX_ROW:,} bytes, the limit"
            if b'"' in rest:
                cause = "a quote is not closed, or text follows the closing quote"
            start = _decoded(_LINE_END.split(rest[:200])[0])
            raise InputError(f"{stream.name}, line {line}: {cause}: {excerpt(start)}")
        if not more:
            return


def _as_utf8(block: bytes) -> tuple[bytes, int | None]:
    """The block as UTF-8, and where its first byte of another encoding was."""
    try:
        block.decode()
    except UnicodeDecodeError as error:
        return _decoded(block).encode(), error.start
    return block, None


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode(errors="surrogateescape").translate(_WINDOWS)


def _count_lines(text: bytes) -> int:
    return text.count(b"\n") + (b"\r" in text and text.count(b"\r") - text.count(b"\r\n"))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(at for at, cell in enumerate(cells) if cell) + 1]
