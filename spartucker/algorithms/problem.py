"""What a method is given: a plan, a tensor, and someone to ask what fits."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from spartucker.algorithms.plan import Plan
from spartucker.tensors.tensor import Tensor, Unfolding

Ranks = Sequence[int | None]


@dataclass(frozen=True)
class Problem(ABC):
    """One plan for one tensor."""

    plan: Plan
    tensor: Tensor
    result_shape: tuple[int, ...]  # larger than the tensor's if empty slices are set aside

    @abstractmethod
    def reserve(self, ranks: Ranks, core_nnz: int = 0) -> None:
        """Make room for the method at these ranks, or refuse. A sparse core counts once known."""

    @abstractmethod
    def largest_rank(self, ranks: Ranks, modes: Sequence[int]) -> int:
        """The largest rank that fits if these modes have it, up to their entries in `ranks`."""

    @abstractmethod
    def largest_projection(self, ranks: Ranks, unfolding: Unfolding) -> tuple[int, str]:
        """The largest rank on which an unfolding can be projected, and what to do for more."""
