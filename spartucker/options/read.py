"""How to read an input."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from spartucker.errors import OptionError
from spartucker.options.settings import Options, each_of, listed, option, switch, whole


def _bases(name: str, bases: Any) -> Any:
    if not set(each_of(bases)) <= {0, 1}:
        raise OptionError(f"`{name}` must be 0 or 1, got {bases!r}")
    return bases


@dataclass(frozen=True)
class ReadOptions(Options):
    """How to read an input."""

    shape: Sequence[int] | None = option(
        None,
        "I,J,...",
        "The shape, for a file that does not declare one.",
        lambda name, sizes: tuple(whole(name, size, 1) for size in each_of(sizes)),
        lambda text: listed(int)(text.lower().replace("x", ",")),
        "whole numbers, such as 365,105,16",
    )
    index_base: int | Sequence[int] | None = option(
        None,
        "B[,B...]",
        "The first index of a text file, 0 or 1, for all modes or for each.",
        _bases,
        listed(int, or_one=True),
        "0 or 1, or one for each mode",
    )
    modes: Sequence[str] | None = option(
        None,
        "COLUMNS",
        "Read a CSV, TSV or Parquet table with these columns as modes.",
        lambda name, columns: listed(str)(columns) if isinstance(columns, str) else columns,
    )
    value: str | None = option(None, "COLUMN", "The table's value column. Default: count the rows.")
    labels: str | os.PathLike[str] | None = option(
        None, "DIR", "A folder of FROSTT .map files that name the indices."
    )
    compact: bool = switch("Renumber away empty slices; old indices become labels.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.value is not None and self.modes is None:
            raise OptionError("a value column needs the mode columns too: give `modes`")
