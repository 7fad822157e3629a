"""What the steps of a method hand to each other."""

from typing import Any, NamedTuple

import numpy as np

from spartucker.tensors.identity import identity
from spartucker.tensors.result import Result


class Decomposition(NamedTuple):
    """A core and its factors. An uncompressed mode has None for its factor and its selection."""

    core: Any
    factors: list[np.ndarray | None]
    selected: list[np.ndarray | None] | None = None

    @property
    def uncompressed(self) -> tuple[int, ...]:
        """The modes that have no factor."""
        return tuple(mode for mode, factor in enumerate(self.factors) if factor is None)

    def with_factor(self, mode: int, factor: np.ndarray) -> "Decomposition":
        """The same but for one factor."""
        return self._replace(factors=[*self.factors[:mode], factor, *self.factors[mode + 1 :]])


class Error(NamedTuple):
    """A relative error, or an upper bound on it."""

    value: float
    is_bound: bool = False


def form_of(result: Result) -> Decomposition:
    """A result's core and factors. Those of a lazily loaded result stay in their store."""
    factors = [
        None if mode in result.uncompressed else factor
        for mode, factor in enumerate(result.factors)
    ]
    return Decomposition(result.core, factors)


def loaded_form(result: Result) -> Decomposition:
    """A result's core and factors, in memory."""
    core, factors, _ = form_of(result)
    return Decomposition(core, [None if each is None else np.asarray(each) for each in factors])


def error_of(result: Result) -> Error:
    """A result's error."""
    return Error(result.relative_error, result.error_is_bound)


def form_fields(form: Decomposition, error: Error) -> dict[str, Any]:
    """The fields of a result that a decomposition and its error fill."""
    selected = form.selected and [
        np.arange(size) if rows is None else rows
        for size, rows in zip(form.core.shape, form.selected, strict=True)
    ]
    return {
        "core": form.core,
        "factors": with_identities(form.core, form.factors),
        "selected": selected,
        "uncompressed": form.uncompressed,
        "relative_error": float(error.value),
        "error_is_bound": bool(error.is_bound),
    }


def with_identities(core: Any, factors: list[np.ndarray | None]) -> list[np.ndarray]:
    """A factor for every mode."""
    return [
        identity(size) if factor is None else factor
        for size, factor in zip(core.shape, factors, strict=True)
    ]
