"""What every kind of table gives: batches of the wanted columns, found by name."""

import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from spartucker.errors import InputError
from spartucker.readers.text.fields import excerpt

_MOST_LISTED = 40


class Batch(NamedTuple):
    """Some rows of the wanted columns."""

    columns: list[Any]  # Arrow arrays of one length
    place: Callable[[int], str]  # where a row is in the input, such as "line 7"; may be slow


class CellError(Exception):
    """What is wrong with a cell. Whoever knows its column and batch reports it."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def matches(wanted: str, header: Sequence[str]) -> list[int]:
    """The columns with exactly this name, or else with it in another case or spacing."""
    exact = [at for at, name in enumerate(header) if name == wanted]
    return exact or [at for at, name in enumerate(header) if _folded(name) == _folded(wanted)]


def find_columns(table: str, wanted: Sequence[str], header: Sequence[str]) -> list[int]:
    """The place of each wanted column."""
    found = [matches(name, header) for name in wanted]
    if not all(found):
        raise missing_columns(table, wanted, header)
    for name, places in zip(wanted, found, strict=True):
        if len(places) > 1:
            raise InputError(f"{table} has {len(places)} columns {excerpt(name)}; rename one")
        if found.count(places) > 1:
            raise InputError(f"{table}: the column {excerpt(name)} is named twice; name it once")
    return [places[0] for places in found]


def missing_columns(table: str, wanted: Sequence[str], header: Sequence[str]) -> InputError:
    """The refusal of a header that lacks some wanted columns."""
    missing = [excerpt(name) for name in wanted if not matches(name, header)]
    present = [excerpt(name) for name in header if name]
    more = ", ..." if len(present) > _MOST_LISTED else ""
    return InputError(
        f"{table} has no column {' or '.join(missing)}; "
        f"its columns are {', '.join(present[:_MOST_LISTED]) or 'unnamed'}{more}"
    )


def _folded(name: str) -> str:
    # `numpy.savetxt` writes its header as a comment.
    return " ".join(unicodedata.normalize("NFKC", name).casefold().removeprefix("# ").split())
