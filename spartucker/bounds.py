"""The bounds of Minster, Saibaba and Kilmer on the expected error E‖X − X̂‖, in the Frobenius norm.

`spectra` holds the singular values of each unfolding of X. `rank` is the paper's target rank r:
one number, or one for each mode. The bounds assume no power iterations.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from spartucker.errors import OptionError
from spartucker.options.settings import whole

__all__ = ["r_hosvd", "r_sthosvd", "sp_sthosvd"]


def r_hosvd(spectra: Sequence[ArrayLike], rank: int | Sequence[int], oversample: int = 5) -> float:
    """The root of Σ_j (1 + r_j / (p − 1)) Δ_j², where Δ_j is the norm of the spectrum beyond r_j.

    >>> round(r_hosvd([[2.0, 1.0], [2.0, 1.0]], rank=1, oversample=2), 6)
    2.0
    """
    return math.hypot(*_mode_errors(spectra, _ranks(spectra, rank), oversample))


def r_sthosvd(
    spectra: Sequence[ArrayLike], rank: int | Sequence[int], oversample: int = 5
) -> float:
    """The bound of R-STHOSVD, which is that of R-HOSVD in any processing order."""
    return r_hosvd(spectra, rank, oversample)


def sp_sthosvd(
    spectra: Sequence[ArrayLike],
    shape: Sequence[int],
    rank: int | Sequence[int],
    oversample: int = 5,
    order: Sequence[int] | None = None,
) -> float:
    """The bound of SP-STHOSVD as published, whose core has r + p slices of each mode.

    Each mode's error is multiplied by sqrt(1 + 4ℓ(I − ℓ)), with ℓ = r + p, for every mode up to
    itself in the processing `order`. That is by default the largest mode first.
    """
    ranks = _ranks(spectra, rank)
    modes = list(range(len(ranks)))
    if len(shape) != len(modes) or (order is not None and sorted(order) != modes):
        raise OptionError(f"shape and order must each cover the {len(modes)} modes of spectra")
    errors = _mode_errors(spectra, ranks, oversample)
    growth, total = 1.0, 0.0
    for mode in sorted(modes, key=lambda mode: -shape[mode]) if order is None else order:
        kept = min(ranks[mode] + oversample, shape[mode])
        growth *= math.sqrt(1 + 4 * kept * (shape[mode] - kept))
        total += growth * errors[mode]
    return total


def _ranks(spectra: Sequence[ArrayLike], rank: int | Sequence[int]) -> list[int]:
    ranks = list(rank) if isinstance(rank, Iterable) else [rank] * len(spectra)
    if len(ranks) != len(spectra):
        raise OptionError(f"rank has {len(ranks)} values but spectra has {len(spectra)} modes")
    return [whole("rank", each, 1) for each in ranks]


def _mode_errors(spectra: Sequence[ArrayLike], ranks: list[int], oversample: int) -> list[float]:
    spare = whole("oversample", oversample, 2) - 1
    return [
        math.sqrt(1 + rank / spare) * math.hypot(*np.sort(np.asarray(values, float))[::-1][rank:])
        for values, rank in zip(spectra, ranks, strict=True)
    ]
