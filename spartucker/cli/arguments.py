"""The options that several commands share, and the reading of comma-separated values."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from typer import Option

from spartucker.errors import OptionError
from spartucker.options import ReadOptions

Part = TypeVar("Part")

Shape = Annotated[
    str | None, Option(metavar="I,J,...", help="The shape, for a file that does not declare one.")
]
IndexBase = Annotated[
    str | None,
    Option(metavar="B[,B...]", help="The first index, 0 or 1, of all modes or of each."),
]
Modes = Annotated[
    str | None,
    Option(metavar="COLUMNS", help="Read a CSV, TSV or Parquet table with these columns as modes."),
]
Value = Annotated[
    str | None, Option(metavar="COLUMN", help="The table's value column. Default: count the rows.")
]
Labels = Annotated[
    str | None, Option(metavar="DIR", help="A folder of FROSTT .map files that name the indices.")
]
Compact = Annotated[
    bool, Option("--compact", help="Renumber away empty slices; old indices become labels.")
]
Memory = Annotated[
    str | None,
    Option(metavar="SIZE", help="Cap on peak memory, such as 2GB. Default: half of what is free."),
]
Threads = Annotated[int | None, Option(metavar="N", help="Default: one for each usable core.")]
Scratch = Annotated[
    str | None, Option(metavar="DIR", help="Where to spill. Default: the temporary folder.")
]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object a line for each input.")]


def read_options(
    shape: str | None,
    index_base: str | None,
    modes: str | None,
    value: str | None,
    labels: str | None = None,
) -> ReadOptions:
    """Check the options that say how to read an input."""
    sizes = shape and shape.lower().replace("x", ",")
    return ReadOptions(
        shape=comma_list("--shape", sizes, int, "whole numbers, such as 365,105,16"),
        index_base=one_or_each("--index-base", index_base, int, "0 or 1, or one for each mode"),
        modes=None if modes is None else tuple(name.strip() for name in modes.split(",")),
        value=value,
        labels=labels,
    )


def comma_list(
    option: str, text: str | None, parse: Callable[[str], Part], expected: str
) -> tuple[Part, ...] | None:
    """Read the comma-separated value of `option`, or say what was `expected`."""
    if text is None:
        return None
    try:
        return tuple(parse(part.strip()) for part in text.split(","))
    except ValueError:
        raise OptionError(f"{option} takes {expected}; got {text!r}") from None


def one_or_each(option: str, text: str | None, parse: Callable[[str], Any], expected: str) -> Any:
    """Read one value for all modes, or a tuple with one for each."""
    parts = comma_list(option, text, parse, expected)
    return parts[0] if parts and len(parts) == 1 and parts[0] is not None else parts
