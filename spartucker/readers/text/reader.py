"""A text file as a source of entries."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from spartucker.errors import InputError, OptionError
from spartucker.files.locations import is_url, open_binary, size_of
from spartucker.options import ReadOptions
from spartucker.readers.checks import check_declared_shape, check_shape
from spartucker.readers.fields import (
    THOUSANDS,
    cannot_hold,
    excerpt,
    split_fields,
    without_comment,
)
from spartucker.readers.streams import Stream, as_utf8, reading
from spartucker.readers.tables.advice import advice_for_text
from spartucker.readers.tables.cells import check_not_json
from spartucker.readers.tables.names import is_value_name
from spartucker.readers.text.header import Header, sniff_header
from spartucker.readers.text.pieces import (
    FILL,
    SAMPLE,
    BufferPiece,
    RangePiece,
    buffer_lines,
    mean_line_bytes,
)
from spartucker.readers.text.plausibility import doubt_from_rows
from spartucker.readers.text.row_layouts import likely_layout
from spartucker.readers.text.scanner import AS_TABLE, Grammar, Occurrence, Report
from spartucker.readers.text.size_line import count_entries
from spartucker.readers.wanted import PLAIN, Wanted
from spartucker.tensors.reading import DIGITS, FRACTIONS, TEXT, Field, Reading
from spartucker.tensors.source import Columns, Description, Piece
from spartucker_kernels.parse_numbers import COMMA_MARK, POINT_MARK, UNCLEAR_MARK

_PLACES, _REMOTE_PLACES = 32, 4
_HEAD = 1 << 20
_HINT_LINES = 4096
_DOUBT_LINES = 400
_ADVICE_BYTES = 1 << 18


class TextSource:
    """Entries from text in any dialect. It owns the stream."""

    def __init__(
        self,
        stream: Stream,
        read: ReadOptions,
        warn: Callable[[str], None],
        wanted: Wanted = PLAIN,
        new_file: Callable[[], Path] | None = None,
    ) -> None:
        self.name = stream.name
        self._warn = warn
        self._stream = as_utf8(stream)
        self._head = self._stream.peek_lines(_ADVICE_BYTES)
        check_not_json(self.name, self._head)
        self._replaced = [f"`{name}`" for name in ("shape", "index_base") if name in read.chosen()]
        for option in read.for_tables:
            cause = f"{self.name}: `{option}` needs the columns to be named"
            raise OptionError(self._advised(cause + AS_TABLE))
        earlier = wanted.like if wanted.like and wanted.like.kind == TEXT else None
        try:
            is_known = read.index_base is not None or bool(earlier and earlier.index_base)
            count = new_file and partial(count_entries, self._stream, new_file)
            self._header = header = sniff_header(self._stream, base_is_known=is_known, count=count)
            check_shape(self.name, (1,) * header.order if header.shape is None else header.shape)
        except InputError as error:
            raise InputError(self._advised(str(error), is_refused=True)) from None
        self.mirror = header.mirror
        if earlier and self._header.base is None and not self._header.is_ours:
            bases = earlier.index_base or (1,)
            self._header.base = bases if len(bases) == self._header.order else bases[0]
        self._grammar = replace(_grammar(self.name, self._header, read), is_exact=wanted.is_exact)
        self._total = Report(lines=self._header.lines)
        # Progress through a compressed file counts its compressed bytes.
        self._file = self._stream.file or self._stream
        self._length = size_of(self._file.location) if self._file.location else None
        if self._stream.location:
            self._stream.close()
        else:
            self._stream.read(self._header.offset)
        self._samples = self._take_samples()

    @cached_property
    def shape_hint(self) -> tuple[int, ...]:
        """The declared shape, or the largest indices on a few thousand lines."""
        if self._grammar.shape:
            return self._grammar.shape
        highest, separator = [1] * self._grammar.order, self._grammar.separator.encode()
        for line in self._sampled_lines(_HINT_LINES):
            cells = line.replace(separator, b" ").replace(b'"', b"").split()
            # The parser judges a bad line when it gets there.
            with suppress(ValueError, IndexError, OverflowError):
                highest = [max(top, int(float(cells[m]))) for m, top in enumerate(highest)]
        return tuple(min(top, self._grammar.size(0)) for top in highest)

    def _sampled_lines(self, count: int) -> Iterator[bytes]:
        for sample in self._samples:
            lines = sample.splitlines()
            lines = lines[1:-1] if len(sample) >= SAMPLE else lines
            yield from lines[:: 1 + len(lines) * len(self._samples) // count]

    def _take_samples(self) -> list[bytes]:
        """Stretches of the entries, evenly spaced if the file is seekable."""
        location, start = self._stream.location, self._header.offset
        if location is None or self._length is None:
            return [self._stream.peek(_HEAD)]
        span = max(self._length - start - SAMPLE, 0)
        places = min(_REMOTE_PLACES if is_url(location) else _PLACES, 1 + span // SAMPLE)
        samples = []
        with reading(self.name), open_binary(location) as file:
            for offset in np.linspace(start, start + span, places):
                file.seek(int(offset))
                samples.append(file.read(SAMPLE))
        return samples

    def pieces(self, size: int) -> Iterator[Piece]:
        """Byte ranges of a seekable file, or else the stream's text as it is decompressed."""
        layout = (self._grammar, size)
        location, first = self._stream.location, self._header.offset
        if location is None or self._length is None:
            with self._stream:
                for text in buffer_lines(self._stream, size):
                    yield BufferPiece(*layout, self._file.taken, text)
            return
        line_bytes, start = [mean_line_bytes(sample) for sample in self._samples], first
        while start < self._length:
            near = (start - first) * (len(line_bytes) - 1) // (self._length - first)
            end = min(start + int(FILL * size * min(line_bytes[near : near + 2])) + 1, self._length)
            yield RangePiece(*layout, end, location, start, start == first)
            start = end

    def account(self, report: Report) -> tuple[float, float | None]:
        """Add a piece's lines to the count, which gives its fault a line number."""
        total = self._total
        for key, (line, text) in report.firsts.items():
            total.firsts.setdefault(key, Occurrence(total.lines + line, text))
        if report.fault:
            raise self._error(total.lines + report.fault.line, report.fault.text)
        total.lines += report.lines
        total.entries += report.entries
        total.has_nonzero |= report.has_nonzero
        return report.end, self._length

    def finish(self, lowest: Sequence[int], highest: Sequence[int]) -> Description:
        """Check what only the whole file can show, and settle the first index."""
        self._check_decimal_marks()
        if self._header.count not in (None, self._total.entries):
            raise InputError(
                f"{self.name}: the header declares {self._header.count:,} entries, but the file "
                f"holds {self._total.entries:,}; it may be truncated, or the header is wrong"
            )
        for warning in self._header.warnings:
            self._warn(warning)
        if doubt := self._doubt():
            self._warn(self._advised(f"{self.name}: {doubt}; if that is wrong{AS_TABLE[1:]}"))
        if (
            self._header.shape is None
            and not self._grammar.shape
            and not self._is_named
            and (layout := likely_layout(self._head, is_refused=False))
        ):
            self._warn(
                f"{self.name} is read as {self._grammar.order} indices and a value; {layout}"
            )
        bases = self._grammar.bases or self._guess_bases(lowest)
        shape = self._grammar.shape or tuple(
            int(top) + 1 - base for top, base in zip(highest, bases, strict=True)
        )
        names = self._header.names or [f"column {at + 1}" for at in range(len(shape) + 1)]
        columns = Columns(tuple(names[:-1]), names[-1] if self._header.has_values else None)
        first = self._total.firsts.get(("rounded", 0))
        return Description(
            shape,
            bases if any(bases) else None,
            columns=columns,
            reading=self._reading(bases),
            not_kept=(cannot_hold(f"line {first.line}", first.text),) if first else (),
        )

    def _reading(self, bases: tuple[int, ...]) -> Reading:
        names, order = self._header.names or (), len(bases)
        has_marks = any(topic == "mark" for topic, _ in self._total.firsts)
        kind = FRACTIONS if has_marks or self._header.is_real else DIGITS
        modes = tuple(Field(name, "int64", at) for at, name in enumerate(names[:-1]))
        has_values = self._header.has_values or self._header.mirror < 0
        values = (Field(names[-1] if names else "", kind, order),) * has_values
        return Reading(TEXT, modes, values, None if all(bases) else bases)

    def _doubt(self) -> str | None:
        """What suggests that the last column is not the value, in a file that declares nothing."""
        header = self._header
        if header.shape is not None or header.doubt:
            return header.doubt
        if not self._total.has_nonzero:
            return "the last column is read as the value, and is all zero"
        lines = (line.decode(errors="replace") for line in self._sampled_lines(_DOUBT_LINES))
        rows = (split_fields(without_comment(line), header.separator) for line in lines)
        return doubt_from_rows(header.names, [row for row in rows if len(row) == header.order + 1])

    @property
    def _is_named(self) -> bool:
        """Whether the last column is called a value."""
        return bool(self._header.names and is_value_name(self._header.names[-1]))

    def _advised(self, message: str, *, is_refused: bool = False) -> str:
        """A message with the very options that its way out needs."""
        layout = likely_layout(self._head, is_refused=True) if is_refused else None
        if not message.endswith(AS_TABLE[1:]):
            return f"{message}; {layout}" if layout else message
        advice = advice_for_text(self._head)
        if self._replaced:
            advice = f"leave out {' and '.join(self._replaced)} and {advice}"
        before = message.removesuffix(AS_TABLE[1:])
        advice = f"{layout}, or else {advice}" if layout else advice
        return f"{before}{',' * (not before.endswith(';'))} {advice}"

    def _guess_bases(self, lowest: Sequence[int]) -> tuple[int, ...]:
        order, firsts = self._grammar.order, self._total.firsts
        if not (zero := firsts.get(("zero", 0))):
            return (1,) * order
        reason = f"line {zero.line} has an index 0, so all modes count from 0"
        for mode in range(order):
            if last := firsts.get(("last", mode)):
                cause = self._grammar.beyond(mode, last.text)
                raise self._error(last.line, f"{cause} ({reason}; `index_base` sets each mode's)")
        if without := [str(mode + 1) for mode in range(order) if lowest[mode] > 0]:
            modes = f"modes {', '.join(without)} have" if without[1:] else f"mode {without[0]} has"
            each = ",".join(str(int(low > 0)) for low in lowest)
            self._warn(
                f"{self.name}: {reason}, though {modes} no 0; "
                f"if that is wrong, give `index_base=[{each}]`"
            )
        else:
            self._warn(f"{self.name}: {reason}; `index_base=0` confirms that")
        return (0,) * order

    def _check_decimal_marks(self) -> None:
        point, comma, unclear = (
            self._total.firsts.get(("mark", kind))
            for kind in (POINT_MARK, COMMA_MARK, UNCLEAR_MARK)
        )
        way_out = "write numbers with a decimal point and without thousands separators"
        if point and (other := comma or unclear):
            raise self._error(
                other.line,
                f"{excerpt(other.text)} has a comma, but {excerpt(point.text)} on line "
                f"{point.line} has a point; {way_out}",
            )
        # Spreadsheets separate with semicolons just where the comma is the decimal mark.
        if unclear and not comma and self._grammar.separator != ";":
            raise self._error(
                unclear.line,
                f"the comma in {excerpt(unclear.text)} may mark decimals or thousands; {way_out}",
            )
        lone = None if comma else point or unclear
        if lone and self._grammar.separator == ";" and THOUSANDS.fullmatch(lone.text):
            self._warn(
                f"{self.name}, line {lone.line}: {excerpt(lone.text)} is read as a number with "
                "three decimals; if the mark separates thousands, save the file without it"
            )

    def _error(self, line: int, cause: str) -> InputError:
        is_open = self._header.shape is None
        return InputError(self._advised(f"{self.name}, line {line}: {cause}", is_refused=is_open))


def _grammar(name: str, header: Header, read: ReadOptions) -> Grammar:
    shape = header.shape or (tuple(read.shape) if read.shape else None)
    if shape and len(shape) != header.order:
        raise InputError(f"{name} has {header.order} modes, but `shape` gives {len(shape)} sizes")
    if shape:
        check_shape(name, shape)
        check_declared_shape(name, shape, read)
    base = header.base if read.index_base is None else read.index_base
    bases = None if base is None else tuple(map(int, np.ravel(base)))
    if bases is not None and len(bases) == 1:
        bases *= header.order
    if bases is not None and len(bases) != header.order:
        raise InputError(f"{name} has {header.order} modes, but `index_base` gives {len(bases)}")
    return Grammar(header.order, header.separator, header.has_values, shape, bases)
