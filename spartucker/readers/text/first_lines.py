"""The first lines of a text file, split into fields, from which its dialect is told."""

import re
from typing import NamedTuple

from spartucker.errors import InputError
from spartucker.readers import fields
from spartucker.readers.streams import Stream
from spartucker.readers.tables.rows import count_lines
from spartucker_kernels.parse import MAX_LINE

_LOOKS = (1 << 16, 1 << 20, 1 << 24)
SAMPLE_LINES = 100


class Line(NamedTuple):
    """A line that is neither blank nor a comment."""

    number: int
    offset: int
    text: str
    separator: str
    cells: list[str]

    def numeric(self) -> list[bool]:
        """Which fields are numbers."""
        return [fields.read_value(cell) is not None for cell in self.cells]

    def numeric_words(self) -> list[bool]:
        """Which words are numbers, whatever separates them: damage can disguise the separator."""
        words = re.findall(r'[^\s,;|"]+', fields.without_comment(self.text))
        return [fields.read_number(word) is not None for word in words]

    def resembles_entry(self, width: int) -> bool:
        """Whether this is numbers, perhaps damaged, where entries have `width` fields."""
        numeric = self.numeric()
        if all(numeric):
            return True
        if len(numeric) == width and (numeric[0] or sum(numeric) >= max(2, width / 2)):
            return True
        numeric = self.numeric_words()
        return any(numeric[:1]) and 2 * sum(numeric) > len(numeric)

    def sizes(self) -> tuple[int, ...]:
        """The fields as whole numbers, or nothing if any is something else."""
        numbers = [fields.read_number(cell) or (-1.0, 0) for cell in self.cells]
        whole = all(number >= 0 and number.is_integer() for number, _ in numbers)
        return tuple(int(number) for number, _ in numbers) if whole else ()


def first_lines(stream: Stream) -> tuple[list[Line], list[str], int]:
    """The first lines with fields, the comments above them, and the bytes looked at."""
    for size in _LOOKS:
        head = stream.peek(size)
        lines: list[Line] = []
        comments: list[str] = []
        number, counted = 1, 0
        for match in re.finditer(rb"[^\r\n]+", head):
            number += count_lines(head[counted : match.start()])
            counted = match.end()
            if b"\0" in match[0] and not lines and not match[0].startswith((b"#", b"%", b"//")):
                raise InputError(
                    f"{stream.name} is a binary file of a kind that cannot be read; "
                    "save the tensor as text, .npz, .npy or Zarr"
                )
            if len(match[0]) > MAX_LINE:
                raise InputError(f"{stream.name}, line {number}: {fields.LONG_LINE}")
            if match.end() == size:
                break
            text = match[0].decode(errors="replace").lstrip("\ufeff")
            content = fields.without_comment(text)
            separator = fields.find_separator(content)
            if content and (cells := fields.split_fields(content, separator)):
                lines.append(Line(number, match.start(), text, separator, cells))
            elif not lines and len(comments) < SAMPLE_LINES:
                comments.append(text.strip(' \t"'))
            if len(lines) == SAMPLE_LINES:
                break
        if len(lines) == SAMPLE_LINES or len(head) < size:
            break
    if not lines and len(head) == size:
        raise InputError(f"{stream.name} has only comments and blank lines in its first 16 MB")
    return lines, comments, len(head)
