"""A result is two things: its numbers, and the record of how they were made."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.source import Labels


@dataclass(frozen=True, kw_only=True)
class Record:
    """A result's error, its method and its source."""

    relative_error: float
    error_is_bound: bool = False  # the true error is at most `relative_error`
    method: str
    parameters: dict[str, Any] = field(default_factory=dict)
    source_nnz: int
    source_norm: float
    labels: Labels | None = None
    mode_names: tuple[str, ...] | None = None
    warnings: tuple[str, ...] = ()


class Result(Protocol):
    """What stores, exports and figures ask of a model."""

    form: Decomposition
    record: Record
