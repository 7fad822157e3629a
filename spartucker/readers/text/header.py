"""Detect a file's dialect from its first lines, once, ahead of the parser.

Tables have a sniffer of their own, `tables/sniffer.py`, because the evidence differs. Here every
field is a number, so one line shows its separator, and any word is a title or a declaration. A
table's cells may hold any text, line breaks included, so only many rows together show its layout.
The coordinates of a query use this sniffer, and break its ties by the result's labels.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

from spartucker.errors import InputError
from spartucker.readers import fields
from spartucker.readers.fields import excerpt
from spartucker.readers.streams import Stream
from spartucker.readers.tables.names import counts_up, is_known_name, is_mode_name, is_value_name
from spartucker.readers.text.first_lines import SAMPLE_LINES, Line, first_lines
from spartucker.readers.text.plausibility import doubt_from_names
from spartucker.readers.text.scanner import AS_TABLE
from spartucker.readers.text.size_line import CONVINCING, bounds
from spartucker.store.exports.text import BASE_COMMENT, SHAPE_COMMENT

SYMMETRIES = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}

_MAX_TITLES = 30
_DENSE = "only sparse text is read; save a dense tensor as .npy or as a Zarr array"
_HARWELL_BOEING = r"(?i)[rcpiq][suhzr][ae](\s+\d+){3}"  # its kind, sizes and count
_OTHER_KINDS = {
    "tensor": f"this is a dense tensor, and {_DENSE}",
    "matrix": f"this is a dense matrix, and {_DENSE}",
    "facmatrix": f"this is a dense factor matrix, and {_DENSE}",
    "ktensor": "this is a Kruskal tensor (a CP decomposition), with no entries to compress",
    "ttensor": "this is a Tucker tensor (a decomposition), with no entries to compress",
}


@dataclass
class Header:
    """What a file declares, and where its entries begin."""

    order: int = 0
    shape: tuple[int, ...] | None = None
    count: int | None = None
    base: int | tuple[int, ...] | None = None
    is_ours: bool = False  # spartucker wrote it, so it counts from 1 unless it says otherwise.
    is_real: bool = False  # The values are declared to be floats.
    has_values: bool = True
    mirror: int = 0  # What an entry is multiplied by to give the one across the diagonal.
    separator: str = " "
    offset: int = 0
    lines: int = 0
    names: tuple[str, ...] | None = None
    doubt: str | None = None  # what suggests that the last column is not the value
    warnings: list[str] = field(default_factory=list)


def sniff_header(
    stream: Stream, *, base_is_known: bool, count: Callable[[int], int] | None = None
) -> Header:
    """Work out the dialect of UTF-8 text, which stays unread.

    `count` gives the number of entries after the line at an offset.
    """
    return _Sniffer(stream, count).detect(base_is_known)


class _Sniffer:
    def __init__(self, stream: Stream, count: Callable[[int], int] | None) -> None:
        self.name, self.count = stream.name, count
        self.lines, self.comments, self.length = first_lines(stream)
        self.header = Header()

    def detect(self, base_is_known: bool) -> Header:
        header, titles = self.header, []
        self.check_not_harwell_boeing()
        if banner := next((c for c in self.comments if re.match("(?i)%+MatrixMarket", c)), None):
            self.matrix_market(banner.lower().replace(",", " ").split()[1:])
        else:
            titles = self.take_titles()
            self.toolbox(titles)
        if header.shape is None:
            self.bag_of_words()
        if header.shape is None:
            self.sizes_above_entries()
        if header.shape is None:
            self.shape_comment()
        if header.shape is None and not (titles and all(map(is_known_name, titles[-1].cells))):
            self.size_line()
        if header.shape is not None:
            header.order = len(header.shape)
            # Column names may follow the sizes.
            if self.lines and not any(self.lines[0].numeric()):
                titles.append(self.lines.pop(0))

        if not self.lines:
            if header.shape is None or header.count is None:
                cause = "holds no entries" if self.length else "is empty"
                raise InputError(f"{self.name} {cause}; a tensor has lines of indices and a value")
            header.offset = self.length
            return header
        width, first = self.usual_width(), self.lines[0]
        header.separator = next(line for line in self.lines if len(line.cells) == width).separator
        header.offset, header.lines = first.offset, first.number - 1
        if header.shape is None:
            header.order = width - 1
            self.check_first_line(width)
            if header.order < 2:
                raise self.error(
                    first,
                    "expected at least 2 indices and a value, separated by spaces, tabs, commas "
                    f"or semicolons: {excerpt(first.text)}{AS_TABLE}",
                )
            if titles:
                # A row of units may follow the names.
                for title in titles[-2:-1]:
                    if len(title.cells) == width and all(map(is_known_name, title.cells)):
                        self.check_column_names(title, width)
                self.check_column_names(titles[-1], width)
            else:
                self.note_commented_names(width)
                if not base_is_known:
                    self.check_numbered_columns(width)
            self.note_empty_values(width)
        for title in titles:
            if sum(title.numeric_words()) >= (1 if len(title.cells) >= width else 2):
                header.warnings.append(
                    f"{self.name}, line {title.number}: skipped as a title: {excerpt(title.text)}"
                )
        return header

    def error(self, line: Line, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line.number}: {cause}")

    def usual_width(self) -> int:
        """The commonest number of fields, so that a ragged first line is the one blamed."""
        return Counter(len(line.cells) for line in self.lines).most_common(1)[0][0]

    def take_titles(self) -> list[Line]:
        """Remove the lines of words at the top. A damaged entry is not one of them."""
        width = self.usual_width() if self.lines else 0
        for count, line in enumerate(self.lines[:_MAX_TITLES]):
            if line.resembles_entry(width):
                return [self.lines.pop(0) for _ in range(count)]
        if len(self.lines) == 1 and not any(self.lines[0].numeric_words()):
            return [self.lines.pop()]
        if self.lines:
            line = self.lines[min(1, len(self.lines) - 1)]
            raise self.error(
                line, f"expected indices and a value, found {excerpt(line.text)}{AS_TABLE}"
            )
        return []

    def take_sizes(self, what: str, count: int | None) -> tuple[int, ...]:
        if not self.lines:
            raise InputError(f"{self.name} ends in its header, before {what}")
        line = self.lines.pop(0)
        sizes = line.sizes()
        if not sizes or count not in (None, len(sizes)):
            raise self.error(line, f"expected {what} in the header, found {excerpt(line.text)}")
        return sizes

    def matrix_market(self, words: list[str]) -> None:
        _, layout, kind, symmetry = (words + [""] * 4)[:4]
        if layout == "array":
            raise InputError(f"{self.name}: this is a dense Matrix Market array, and {_DENSE}")
        if kind == "complex":
            raise InputError(f"{self.name} has complex values; only real ones can be compressed")
        kinds = ("real", "double", "integer", "unsigned-integer", "pattern")
        if layout != "coordinate" or kind not in kinds or symmetry not in ("", *SYMMETRIES):
            raise InputError(
                f"{self.name}: unknown Matrix Market type {excerpt(' '.join(words))}; "
                'expected one like "matrix coordinate real general"'
            )
        header = self.header
        *shape, header.count = self.take_sizes("the sizes and the number of entries", None)
        header.shape, header.base = tuple(shape), 1
        header.has_values, header.mirror = kind != "pattern", SYMMETRIES.get(symmetry, 0)
        header.is_real = kind in ("real", "double")
        if header.mirror and (len(shape) != 2 or shape[0] != shape[1]):
            raise InputError(f"{self.name} is declared {symmetry}, but is not a square matrix")

    def toolbox(self, titles: list[Line]) -> None:
        """The header of Tensor Toolbox, pyttb, SparTen and GenTen: a keyword, order and sizes."""
        if not titles or not self.lines or len(self.lines[0].cells) > 1:
            return
        keyword, *flags = " ".join(titles[-1].cells).lower().split()
        if keyword in _OTHER_KINDS and all("-" in flag for flag in flags):
            raise InputError(f"{self.name}: {_OTHER_KINDS[keyword]}")
        if keyword != "sptensor":
            if not flags and self.usual_width() == 1:
                raise self.error(
                    titles[-1], f'unknown kind of tensor {excerpt(keyword)}; expected "sptensor"'
                )
            return
        bases = {"indices-start-at-zero": 0, "indices-start-at-one": 1}
        for flag in flags:
            if flag not in bases:
                raise self.error(titles[-1], f"unknown sptensor option {excerpt(flag)}")
            self.header.base = bases[flag]
        (order,) = self.take_sizes("the order", 1)
        self.header.shape = self.take_sizes(f"{order} sizes", order)
        (self.header.count,) = self.take_sizes("the number of entries", 1)
        titles.clear()

    def bag_of_words(self) -> None:
        """The header of UCI's Bag of Words: a line each for the documents, words and entries."""
        numbers = [line.sizes() for line in self.lines[:3]]
        if [*map(len, numbers)] == [1, 1, 1] and self.lines[3:] and len(self.lines[3].cells) == 3:
            self.header.shape, self.header.count = numbers[0] + numbers[1], numbers[2][0]
            del self.lines[:3]

    def sizes_above_entries(self) -> None:
        """The headers of ParTI (order; sizes) and MLIR (order and count; sizes)."""
        if len(self.lines) < 2 or len(opening := self.lines[0].sizes()) not in (1, 2):
            return
        if opening[0] != len(self.lines[1].cells) or self.usual_width() == 2 < len(self.lines) - 2:
            return
        del self.lines[0]
        self.header.shape = self.take_sizes(f"{opening[0]} sizes", opening[0])
        if len(opening) == 2:
            self.header.count = opening[1]
        elif self.lines and len(self.lines[0].sizes()) == 1:
            (self.header.count,) = self.take_sizes("the number of entries", 1)

    def shape_comment(self) -> None:
        for comment in self.comments:
            if match := re.fullmatch(rf"{SHAPE_COMMENT}((?: [0-9]{{1,20}})+)", comment):
                self.header.shape = tuple(map(int, match[1].split()))
                self.header.count = None if self.lines else 0
                self.header.is_ours = True
            if match := re.fullmatch(rf"{BASE_COMMENT}((?: [01])+)", comment):
                self.header.base = tuple(map(int, match[1].split()))

    def size_line(self) -> None:
        """The sizes and the count of Matrix Market, where its banner has been lost."""
        if len(self.lines) < 2 or len(sizes := self.lines[0].sizes()) < 3 or not self.count:
            return
        (first, *rest), header, order = self.lines, self.header, len(sizes) - 1
        rows = [line._replace(cells=line.cells[:order]).sizes() for line in rest]
        widths = {len(line.cells) for line in rest}
        count, fits = len(rest), bounds(sizes, rows)
        is_counted = CONVINCING <= count == sizes[-1] < SAMPLE_LINES - 1
        if widths not in ({order}, {order + 1}) or not (fits or is_counted):
            return
        if count == SAMPLE_LINES - 1 < 2 * sizes[-1]:
            count = self.count(first.offset)
        place = f"{self.name}, line {first.number}: {excerpt(first.text)}"
        if fits and count == sizes[-1] >= (2 if order == 2 else CONVINCING):
            header.shape, header.count, header.has_values = sizes[:-1], count, widths != {order}
            del self.lines[0]
            if count < CONVINCING:
                header.warnings.append(
                    f"{place} is read as the sizes and the number of entries; "
                    "if it is an entry, move it down"
                )
            elif (
                sizes[0] == sizes[1] and order == 2 and len({i < j for i, j in rows if i != j}) == 1
            ):
                header.warnings.append(
                    f"{self.name} has no Matrix Market banner, and starts in one triangle; if it "
                    "is symmetric, put %%MatrixMarket matrix coordinate real symmetric above it"
                )
        elif order == 2 and 2 * sizes[-1] > max(count, 4) and rows != sorted(rows, reverse=True):
            header.warnings.append(
                f"{place} is read as an entry; if it is the sizes and the number of entries of "
                f"Matrix Market, they do not fit the {count:,} entries below"
            )

    def check_not_harwell_boeing(self) -> None:
        for kind, formats in pairwise(self.lines[:4]):
            if re.match(_HARWELL_BOEING, kind.text) and formats.text.lstrip().startswith("("):
                raise InputError(
                    f"{self.name} is a Harwell-Boeing or Rutherford-Boeing file, which is not "
                    "read; get the matrix as Matrix Market, or in Python pass "
                    "scipy.io.hb_read(path)"
                )

    def note_empty_values(self, width: int) -> None:
        """Empty fields at the end of a line are dropped, which a column of values may be."""
        header = self.header
        if header.doubt or header.names or header.separator == " ":
            return
        end = re.compile(rf'{re.escape(header.separator)} *("")? *$')
        if all(end.search(line.text) and line.sizes() for line in self.lines):
            header.doubt = (
                f"each line ends in an empty field, so column {width} is read as the value"
            )

    def check_column_names(self, title: Line, width: int) -> None:
        """Refuse names which show that the columns are not indices and then a value."""
        separator, rows = self.header.separator, self.lines
        names = fields.split_fields(title.text, separator)
        if len(names) == width:
            self.header.names = tuple(names)
            if cause := doubt_from_names(names, [row.cells for row in rows]):
                raise self.error(title, cause + AS_TABLE)
        if len(names) == width + 1 and is_value_name(names[-1], surely=True):
            raise self.error(title, f"these column names show indices and no value{AS_TABLE}")
        if len(names) != width - 1:
            return
        counts_rows = counts_up([row.cells[0] for row in rows])
        is_unnamed = separator != " " and title.text.startswith((separator, '""'))
        is_quoted = all(line.text.startswith('"') for line in (title, rows[0]))
        if counts_rows or is_unnamed or is_quoted or separator == ",":
            raise self.error(
                title,
                f"{len(names)} column names stand above {width} columns, as row numbers or "
                "unquoted decimal commas would cause; if the line is a title, start it with #, "
                f"and else remove those{AS_TABLE}",
            )

    def note_commented_names(self, width: int) -> None:
        """A comment may name the columns, or be anything else, so it only casts doubt."""
        for comment in [each for each in self.comments if each][-1:]:
            text = re.sub(r"^[#%/\s]+(\w+: +)?", "", comment)
            names = fields.split_fields(text, fields.find_separator(text))
            if len(names) == width and (is_mode_name(names[0]) or "\t" in text):
                self.header.names = tuple(names)
                self.header.doubt = doubt_from_names(names, [row.cells for row in self.lines])

    def check_first_line(self, width: int) -> None:
        """Edge lists and triples open with their count, and have no values."""
        first = self.lines[0]
        if len(first.sizes()) == 1 and width > 1:
            raise self.error(
                first, f"{excerpt(first.text)} may count the rows, but is not an entry{AS_TABLE}"
            )

    def check_numbered_columns(self, width: int) -> None:
        """A dataframe without column names is saved under the line "0,1,2,3"."""
        first, *rest = self.lines
        numbered = first.cells == [*map(str, range(width))]
        if numbered and rest and first.separator != " ":
            raise self.error(
                first,
                f"{excerpt(first.text)} may be column names or an entry; "
                "remove the line, or give `index_base=0` if it is an entry",
            )
