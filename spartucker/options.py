"""The options of a job, checked once for Python and the command line alike."""

import math
import operator
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from spartucker.errors import OptionError
from spartucker.runtime.sizes import parse_size

METHODS = (
    "sp-sthosvd",
    "sp-hosvd",
    "sp-hooi",
    "r-sthosvd",
    "r-hosvd",
    "sthosvd",
    "hosvd",
    "hooi",
)
SELECTIONS = ("srrqr", "pivoted-qr", "deim", "leverage", "uniform")

Rank = int | Sequence[int | None]
Tolerance = float | Sequence[float]


@dataclass(frozen=True)
class ReadOptions:
    """How to read an input."""

    shape: Sequence[int] | None = None
    index_base: int | Sequence[int] | None = None
    modes: Sequence[str] | None = None
    value: str | None = None
    labels: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.shape is not None:
            _assign(self, shape=tuple(whole("shape", size, 1) for size in _each(self.shape)))
        if self.index_base is not None and not set(_each(self.index_base)) <= {0, 1}:
            raise OptionError(f"index base must be 0 or 1, got {self.index_base!r}")
        if isinstance(self.modes, str):
            _assign(self, modes=tuple(name.strip() for name in self.modes.split(",")))
        if self.value is not None and self.modes is None:
            raise OptionError("a value column needs the mode columns too: give --modes")


@dataclass(frozen=True)
class MethodOptions:
    """What to compute. A rank of None or a tolerance of 0 leaves its mode uncompressed."""

    rank: Rank | None = None
    tol: Tolerance | None = None
    method: str | None = None
    oversample: int = 5
    power_iters: int = 1
    refit: int | None = None
    sweeps: int | None = None
    select: str = "srrqr"
    order: Sequence[int] | None = None
    seed: int = 0
    block_size: int = 16
    max_rank: int | None = None

    def __post_init__(self) -> None:
        if (self.rank is None) == (self.tol is None):
            raise OptionError("give either a rank (--rank) or a tolerance (--tol), not both")
        if self.rank is not None:
            _assign(self, rank=_checked_rank(self.rank))
        if self.tol is not None:
            _assign(self, tol=_checked_tolerance(self.tol))
        if self.method is not None:
            one_of("method", self.method, METHODS)
        one_of("select", self.select, SELECTIONS)
        for name, least in [("oversample", 0), ("power_iters", 0), ("seed", 0), ("block_size", 1)]:
            _assign(self, **{name: whole(name, getattr(self, name), least)})
        for name, least in [("refit", 0), ("sweeps", 1), ("max_rank", 1)]:
            if getattr(self, name) is not None:
                _assign(self, **{name: whole(name, getattr(self, name), least)})
        if self.max_rank is not None and self.tol is None:
            raise OptionError("--max-rank limits the search of --tol; with --rank, leave it out")
        if self.order is not None:
            order = tuple(whole("order", mode, 0) for mode in _each(self.order))
            if sorted(order) != list(range(len(order))):
                raise OptionError(
                    "order must name every mode once, counting from 0 in Python "
                    "and from 1 on the command line"
                )
            _assign(self, order=order)


@dataclass(frozen=True)
class RunOptions:
    """Where to compute. None of these changes the result."""

    memory: int | str | None = None
    threads: int | None = None
    scratch: str | os.PathLike[str] | None = None
    scheduler: str | None = None
    client: Any = None

    def __post_init__(self) -> None:
        if self.memory is not None:
            parse_size(self.memory)
        if self.threads is not None:
            _assign(self, threads=whole("threads", self.threads, 1))
        if self.scheduler is not None and self.client is not None:
            raise OptionError("give either a scheduler address or a client, not both")


def split_options(given: Mapping[str, Any]) -> tuple[ReadOptions, RunOptions]:
    """Sort keyword arguments into those for reading and those for running."""
    read, run = ({field.name for field in fields(kind)} for kind in (ReadOptions, RunOptions))
    for name in given.keys() - read - run:
        raise OptionError(f"unknown option {name!r}; choose from {', '.join(sorted(read | run))}")
    return (
        ReadOptions(**{name: given[name] for name in read & given.keys()}),
        RunOptions(**{name: given[name] for name in run & given.keys()}),
    )


def whole(name: str, value: Any, least: int) -> int:
    """Return `value` as an int of at least `least`, or refuse it by `name`."""
    try:
        if not isinstance(value, bool) and operator.index(value) >= least:
            return operator.index(value)
    except TypeError:
        pass
    raise OptionError(f"{name} must be a whole number of at least {least}, got {value!r}")


def one_of(name: str, value: str, choices: Sequence[str]) -> None:
    """Refuse a `value` that is not among the `choices`."""
    if value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def _checked_rank(rank: Rank) -> Rank:
    if not _is_list(rank):
        return whole("rank", rank, 1)
    ranks = tuple(None if size is None else whole("rank", size, 1) for size in _each(rank))
    if not any(ranks):
        raise OptionError("rank leaves every mode uncompressed; give a number for at least one")
    return ranks


def _checked_tolerance(tol: Tolerance) -> Tolerance:
    parts = _each(tol)
    if not all(isinstance(part, Real) and 0 <= float(part) < 1 for part in parts):
        raise OptionError(f"tol is a relative error, at least 0 and below 1; got {tol!r}")
    if not math.hypot(*parts):
        raise OptionError("tol leaves every mode uncompressed; give at least one value above 0")
    return tuple(map(float, parts)) if _is_list(tol) else float(parts[0])


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _each(value: Any) -> tuple[Any, ...]:
    return tuple(value) if _is_list(value) else (value,)


def _assign(options: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(options, name, value)
