"""The data of a decomposition: what algorithms produce and stores hold."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spartucker.tensors.source import Labels


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A tensor in Tucker form, with its error and origin."""

    core: Any  # sparse.COO for the sp-* methods, else numpy.ndarray
    factors: list[np.ndarray]
    selected: list[np.ndarray] | None = None
    uncompressed: tuple[int, ...] = ()  # modes whose factor is `identity(size)`
    relative_error: float
    error_is_bound: bool = False  # the true error is at most `relative_error`
    method: str
    parameters: dict[str, Any] = field(default_factory=dict)
    source_nnz: int
    source_norm: float
    labels: Labels | None = None
    mode_names: tuple[str, ...] | None = None
    warnings: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor that is approximated."""
        return tuple(factor.shape[0] for factor in self.factors)

    @property
    def rank(self) -> tuple[int, ...]:
        """The shape of the core."""
        return tuple(self.core.shape)

    @property
    def core_nnz(self) -> int:
        """The number of nonzeros in the core."""
        dense = isinstance(self.core, np.ndarray)
        return int(np.count_nonzero(self.core) if dense else self.core.nnz)
