"""Read the coordinates of a query: indices or labels, with or without a value column."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from spartucker.errors import InputError, OptionError
from spartucker.options.settings import each_of
from spartucker.readers import fields
from spartucker.readers.fields import LineError, excerpt
from spartucker.readers.streams import Stream, as_utf8, open_stream
from spartucker.readers.text.first_lines import Line, first_lines
from spartucker.readers.text.header import sniff_header
from spartucker.readers.text.pieces import buffer_lines
from spartucker.readers.text.scanner import TAIL, Grammar, Scanner
from spartucker.tensors.source import Labels

BATCH = 1 << 16

_REPEATED = -1


def read_coordinates(
    source: str | os.PathLike[str],
    shape: Sequence[int],
    labels: Labels | None,
    *,
    index_base: int | None = None,
    by_label: bool = False,
) -> Iterator[np.ndarray]:
    """Give batches of 0-based coordinates, n × order, in the file's order.

    Words are labels. Numbers are indices, from 1 unless `index_base` is 0. Where the labels are
    numbers too, `index_base` or `by_label` says which the file holds.
    """
    if by_label and all(names is None for names in labels or ()):
        raise OptionError("this result has no labels; leave out `by_label`")
    with as_utf8(open_stream(source)) as stream:
        lines, declared_base = _below_header(stream, len(shape))
        base = declared_base if index_base is None else index_base
        modes = _Modes(tuple(shape), labels or (None,) * len(shape), 1 if base is None else base)
        while len(lines) > 1 and modes.is_title(lines[0]):
            del lines[0]
        if not lines:
            return
        if by_label or modes.are_labelled(stream.name, lines, may_be_numbers=base is None):
            yield from _read_labels(stream, lines[0], modes)
        else:
            yield from _read_indices(stream, lines[0], modes)


class _Modes:
    """Finds the index that a field names."""

    def __init__(self, shape: tuple[int, ...], labels: Labels, base: int) -> None:
        self.shape, self.order, self.labels, self.base = shape, len(shape), labels, base

    @cached_property
    def tables(self) -> dict[int, dict[str, int]]:
        """Built on demand: the labels of a stored result are not read for a file of indices."""
        tables: dict[int, dict[str, int]] = {}
        for mode, names in enumerate(self.labels):
            if names is not None:
                table = tables[mode] = {}
                for index, name in enumerate(names[:]):
                    key = str(name).strip()
                    table[key] = _REPEATED if key in table else index
        return tables

    def split(self, text: str, separator: str) -> list[str]:
        if separator == " ":
            return fields.split_fields(text, separator)
        cells = fields.split_cells(text, separator)
        while len(cells) > self.order and not cells[-1]:
            cells.pop()
        return cells

    def separator(self, text: str) -> str:
        """The separator that reveals most labels; the others may occur inside them."""

        def merit(separator: str) -> tuple[int, bool]:
            cells = self.split(text, separator)
            return self.known(cells), len(cells) - self.order in (0, 1)

        return max("\t,;| ", key=merit)

    def known(self, cells: list[str]) -> int:
        return sum(cell in self.tables.get(mode, ()) for mode, cell in enumerate(cells))

    def is_title(self, line: Line) -> bool:
        numeric = line.numeric()
        if numeric[0] or (len(numeric) - self.order in (0, 1) and any(numeric[: self.order])):
            return False
        return not self.known(self.split(line.text, self.separator(line.text)))

    def are_labelled(self, name: str, lines: list[Line], *, may_be_numbers: bool) -> bool:
        labelled = [names for names in self.labels if names is not None]
        if not labelled:
            return False
        if not all(lines[0].numeric()[: self.order]):
            return True
        if not may_be_numbers or not all(any(map(_is_number, names[:8])) for names in labelled):
            return False
        tables = self.tables.values()
        if all(text == str(index + 1) for table in tables for text, index in table.items()):
            return False
        rows = [line.cells[: self.order] for line in lines]
        if any(self.index(mode, cell) is None for row in rows for mode, cell in enumerate(row)):
            return True
        raise InputError(
            f"{name}: this result's labels are numbers, so {excerpt(lines[0].text)} may be "
            "labels or indices; give `by_label` for labels, or `index_base=1` for indices"
        )

    def index(self, mode: int, cell: str) -> int | None:
        number, _ = fields.read_number(cell) or (-1.0, 0)
        fits = number.is_integer() and 0 <= number - self.base < self.shape[mode]
        return int(number) - self.base if fits else None

    def locate(self, cells: list[str], text: str) -> list[int]:
        if len(cells) - self.order not in (0, 1):
            raise LineError(_wrong_width(self.order, len(cells), text))
        found = []
        for mode, cell in enumerate(cells[: self.order]):
            table = self.tables.get(mode)
            index = self.index(mode, cell) if table is None else table.get(cell)
            if index is None:
                kind = "an index" if table is None else "a label"
                raise LineError(f"{excerpt(cell)} is not {kind} of mode {mode + 1}")
            if index == _REPEATED:
                raise LineError(
                    f"{excerpt(cell)} labels several slices of mode {mode + 1}; use indices"
                )
            found.append(index)
        return found


def _below_header(stream: Stream, order: int) -> tuple[list[Line], int | None]:
    """The first lines after the header of a tensor file, if any, and the base that it declares."""
    lines = first_lines(stream)[0]
    with suppress(InputError):
        header = sniff_header(stream, base_is_known=True)
        rest = [line for line in lines if line.offset >= header.offset]
        if header.shape and rest and len(rest[0].cells) == order + header.has_values:
            bases = set(each_of(header.base))
            return rest, bases.pop() if len(bases) == 1 else None
    return lines, None


def _read_indices(stream: Stream, first: Line, modes: _Modes) -> Iterator[np.ndarray]:
    order, width = modes.order, len(first.cells)
    if width - order not in (0, 1):
        cause = _wrong_width(order, width, first.text)
        raise InputError(f"{stream.name}, line {first.number}: {cause}")
    bases = (modes.base,) * order
    grammar = Grammar(order, first.separator, width > order, modes.shape, bases, is_query=True)
    batches: list[np.ndarray] = []

    def keep(entries: tuple[np.ndarray, np.ndarray]) -> None:
        batches.append(entries[0].astype(np.int64) - modes.base)

    scanner = Scanner(grammar, BATCH, keep)
    stream.read(first.offset)
    for text in buffer_lines(stream, BATCH):
        scanner.scan(text, 0, len(text) - TAIL)
        scanner.flush()
        if fault := scanner.report.fault:
            raise InputError(f"{stream.name}, line {first.number - 1 + fault.line}: {fault.text}")
        yield from batches
        batches.clear()


def _read_labels(stream: Stream, first: Line, modes: _Modes) -> Iterator[np.ndarray]:
    separator, number = modes.separator(first.text), 0
    for text in buffer_lines(stream, BATCH):
        batch = []
        for raw in text[:-TAIL].tobytes().splitlines():
            number += 1
            line = raw.decode(errors="replace").lstrip("\ufeff")
            content = fields.without_comment(line)
            try:
                if len(raw) > fields.MAX_LINE:
                    raise LineError(fields.LONG_LINE)
                if content != line:
                    # What looks like a comment may be a label, such as a hashtag.
                    with suppress(LineError):
                        batch.append(modes.locate(modes.split(line, separator), line))
                        continue
                if number >= first.number and any(cells := modes.split(content, separator)):
                    batch.append(modes.locate(cells, line))
            except LineError as error:
                raise InputError(f"{stream.name}, line {number}: {error}") from None
        if batch:
            yield np.array(batch, np.int64)


def _is_number(label: str) -> bool:
    return fields.read_number(str(label)) is not None


def _wrong_width(order: int, width: int, text: str) -> str:
    return (
        f"expected {order} indices or labels and at most one value, "
        f"found {width} field{'s' * (width != 1)}: {excerpt(text)}"
    )
