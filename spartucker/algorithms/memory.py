"""The memory that a method needs besides the tensor's blocks."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from spartucker.algorithms.plan import Plan
from spartucker.linalg.padding import pad
from spartucker.linalg.ranges import solver_width
from spartucker.tensors.contraction import CORE_SHARE
from spartucker.tensors.sparse import SparseTensor
from spartucker.tensors.tensor import Tensor

Ranks = Sequence[int | None]


@dataclass(frozen=True)
class Needs:
    """Estimates for one plan and one tensor."""

    plan: Plan
    tensor: Tensor
    result_shape: tuple[int, ...]  # larger than the tensor's if empty slices are set aside

    def reserve(self, ranks: Ranks, core_nnz: int = 0) -> None:
        """Make room for the method at these ranks, or refuse. A sparse core counts once known."""
        total, per_thread = self._estimate(ranks, core_nnz)
        sizes = [str(rank or "full") for rank in ranks]
        way_out = "lower --rank"
        if isinstance(self.tensor, SparseTensor) and max(self.result_shape) > 100_000:
            way_out += "; if many slices are empty, --compact drops them"
        what = f"rank {sizes[0] if len(set(sizes)) == 1 else ','.join(sizes)}"
        what += ", with its factors, sketches and core,"
        self.tensor.job.reserve(total, what, way_out, per_thread=per_thread)

    def largest_rank(self, ranks: Ranks, modes: Sequence[int]) -> int:
        """The largest rank that fits if these modes have it, up to their entries in `ranks`."""

        def need(rank: int) -> int:
            trial = [
                min(rank, each or rank) if mode in modes else each
                for mode, each in enumerate(ranks)
            ]
            return self._estimate(trial, 0)[0]

        highest = max(ranks[mode] or 1 for mode in modes)
        return max(bisect_right(range(1, highest + 1), self.tensor.job.room, key=need), 1)

    def _estimate(self, wanted: Ranks, core_nnz: int) -> tuple[int, int]:
        """Bytes for one thread, and for each further one."""
        plan, shape = self.plan, self.tensor.shape
        most = max(self.tensor.moments.nnz, 1)
        ranks = [
            size if rank is None else min(rank, math.prod(shape) // size, most)
            for rank, size in zip(wanted, shape, strict=True)
        ]
        factors = sum(8 * shape[mode] * ranks[mode] for mode in plan.order)
        restored = sum(
            8 * self.result_shape[mode] * ranks[mode]
            for mode in plan.order
            if self.result_shape[mode] != shape[mode]
        )

        # A basis, its padded copy, the pass's total and one for the step in between.
        copies, widths = 4, [rank + plan.options.oversample for rank in ranks]
        if plan.is_exact:
            copies, widths = 10, [solver_width(rank) for rank in ranks]
        elif plan.uses_hooi:
            copies = 6
        elif plan.tolerances is not None:
            copies = 5
        tall = max(8 * shape[mode] * pad(min(widths[mode], shape[mode])) for mode in plan.order)
        square = 8 * max(min(widths[mode], shape[mode]) for mode in plan.order) ** 2

        lowest = min(ranks[mode] for mode in plan.order)
        cells = 8 * math.prod(ranks)
        as_rows = cells // lowest * pad(lowest)
        core = 0
        if plan.uses_hooi:
            core = 6 * cells + 3 * as_rows
        elif not plan.keeps_structure:
            core = cells + as_rows
        if plan.keeps_structure:
            core += min(2 * as_rows, self.tensor.job.room // CORE_SHARE * 2)
            core += core_nnz * (24 * len(shape) + 48)
            factors *= 3 if plan.uses_hooi else 1
        work = max(copies * (tall + 3 * square), restored)
        if self.tensor.executor is not self.tensor.job.local:
            work += 2 * (factors + tall)  # Dask copies what it sends and receives.
        return factors + work + core, max(tall, 2 * as_rows if plan.uses_hooi else 0)
