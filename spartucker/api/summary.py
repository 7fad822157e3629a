"""What is reported of each input that is compressed."""

import time
from dataclasses import dataclass

from spartucker.api.origin import is_stream
from spartucker.files import locations
from spartucker.runtime.budget import peak_resident
from spartucker.store import read_header


@dataclass(frozen=True)
class Summary:
    """A finished input. The fields are the keys of its JSON record."""

    input: str
    output: str
    shape: tuple[int, ...]
    nnz: int
    method: str
    rank: tuple[int, ...]
    core_nnz: int
    relative_error: float
    error_is_bound: bool
    input_bytes: int | None
    output_bytes: int
    seconds: float
    peak_memory_bytes: int
    phases: dict[str, float]
    skipped: bool
    warnings: list[str]
    # Of text or a table that this process has read. Without a value column, rows were counted.
    mode_columns: tuple[str, ...] | None = None
    value_column: str | None = None


@dataclass(frozen=True)
class Failure:
    """An input that got no result. The fields are the keys of its JSON record."""

    input: str
    error: str


def summary_of(source: str, target: str, started: float, skipped: bool = False) -> Summary:
    """The facts of a stored result."""
    header = read_header(target)
    return Summary(
        input=source,
        output=target,
        shape=tuple(header["shape"]),
        nnz=header["source_nnz"],
        method=header["method"],
        rank=tuple(header["rank"]),
        core_nnz=header["core_nnz"],
        relative_error=float(header["relative_error"]),
        error_is_bound=header["error_is_bound"],
        input_bytes=None if is_stream(source) else locations.size_of(source),
        output_bytes=locations.size_of(target),
        seconds=time.perf_counter() - started,
        peak_memory_bytes=peak_resident(),
        phases={},
        skipped=skipped,
        warnings=header["warnings"],
    )
