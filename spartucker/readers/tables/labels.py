"""A column of labels: numbered as they are met, and put in order at the end."""

import math
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spartucker.readers.tables.columns import CellError
from spartucker.readers.text.fields import excerpt, read_number

# A sort key, which is a tuple with a float, and a place in two lists.
_BYTES_PER_LABEL = 150
_MIDNIGHT = " 00:00:00"
_YEAR_LAST = re.compile(r"\d\d?([./-])\d\d?\1\d{4}|\d\d?[ -][^\W\d]{3,9}[ -]\d{4}")
_EMPTY = "the cell is empty; fill it in, for example with NA, or remove the row"


class LabelColumn:
    """The distinct labels of one mode."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._is_time = False

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def bytes_to_sort(self) -> int:
        """About how much more memory `finish` takes."""
        return len(self) * _BYTES_PER_LABEL

    def encode(self, column: pa.Array) -> np.ndarray:
        """Each cell's provisional number."""
        missing = pc.is_null(column, nan_is_null=True)
        if pc.any(missing).as_py():
            raise CellError(pc.index(missing, True).as_py(), _EMPTY)
        try:
            encoded = column.dictionary_encode()
            texts = self._texts(encoded.dictionary)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise CellError(0, f"{column.type} cells cannot be labels; make them text") from error
        numbers = list(map(self._numbers.get, texts))
        for at in [at for at, number in enumerate(numbers) if number is None]:
            # The two spellings of an accented letter look the same, so they are one label.
            label = unicodedata.normalize("NFC", texts[at].rstrip("\0").strip())
            if not label:
                raise CellError(pc.index(encoded.indices, at).as_py(), _EMPTY)
            numbers[at] = self._numbers.setdefault(label, len(self._numbers))
        return np.array(numbers, np.uint32)[encoded.indices.to_numpy()]

    def finish(self) -> tuple[list[str], np.ndarray]:
        """The labels in order, and the index of each provisional number."""
        labels = sorted(self._numbers, key=_sort_key)
        indices = np.empty(len(labels), np.uint32)
        indices[[self._numbers[label] for label in labels]] = np.arange(len(labels))
        self._numbers.clear()
        if self._is_time and all(label.endswith(_MIDNIGHT) for label in labels):
            labels = [label.removesuffix(_MIDNIGHT) for label in labels]
        return labels, indices

    def _texts(self, distinct: pa.Array) -> list[str]:
        texts = distinct.cast(pa.large_string())
        self._is_time = pa.types.is_timestamp(distinct.type)
        if self._is_time or pa.types.is_time(distinct.type):
            texts = pc.replace_substring_regex(texts, r"\.0+($|[Z+-])", r"\1")
        return texts.to_pylist()


def doubts(labels: list[str]) -> Iterator[str]:
    """What suggests that the labels do not mean what their owner thinks."""
    seen: dict[str, str] = {}
    for label in labels:
        likeness = unicodedata.normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")
        if (other := seen.setdefault(likeness, label)) is not label:
            yield f"{excerpt(other)} and {excerpt(label)} look alike but are separate slices"
            break
    if len(labels) > 1 and all(map(_YEAR_LAST.fullmatch, labels)):
        yield (
            f"dates such as {excerpt(labels[0])} are ordered as text; "
            "write them as 2024-01-31 to order them by time"
        )


def _sort_key(label: str) -> tuple[float, str]:
    """Numbers by value, and then the rest by code point, which no locale changes."""
    number = read_number(label)
    return number[0] if number and math.isfinite(number[0]) else math.inf, label
