"""The paper's experiments on the Hilbert tensor."""

from functools import partial
from pathlib import Path

import numpy as np

from data_scripts.figures import panels
from data_scripts.hilbert import hilbert
from data_scripts.markdown import table
from data_scripts.paper import MARKERS, ORTHOGONAL, PLAIN, three_runs, times
from data_scripts.plain import true_error
from spartucker import bounds, compress

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
PAPER_RANKS = {25: (4, 5, 6, 7, 8), 50: (5, 6, 7, 8, 9), 100: (5, 6, 8, 9, 10)}
PAPER_SECONDS = {
    25: (3.0030, 1.2609, 0.6455, 0.2875),
    35: (14.5255, 5.5288, 3.1974, 1.2090),
    45: (70.0536, 17.3744, 15.0629, 3.5587),
    50: (101.4981, 27.7725, 21.9745, 5.5606),
}


def mean_error(tensor: np.ndarray, method: str, rank: int, seeds: int = 3) -> float:
    """Give the true error, for a randomized method as its mean over seeds."""
    results = (
        compress(tensor, rank, method=method, seed=seed, **PLAIN)
        for seed in range(seeds if method.startswith("r-") else 1)
    )
    return float(np.mean([true_error(tensor, result) for result in results]))


def error_bounds(tensor: np.ndarray, ranks: list[int]) -> list[float]:
    """Give the expected-error bound of R-HOSVD and R-STHOSVD, relative to the tensor's norm."""
    # By symmetry, every unfolding has the same singular values.
    spectrum = np.linalg.svdvals(tensor.reshape(len(tensor), -1).T)
    spectra = [spectrum / np.linalg.norm(spectrum)] * tensor.ndim
    return [bounds.r_sthosvd(spectra, [rank] * tensor.ndim, PLAIN["oversample"]) for rank in ranks]


def fixed_rank(images: Path) -> str:
    """Error against rank for the four orthogonal methods, and the bound."""
    tensor, ranks = hilbert(25), [*range(1, 16), 20, 25]
    errors = {name: [mean_error(tensor, name, rank) for rank in ranks] for name in ORTHOGONAL}
    bounded = ranks[:-1]  # The bound needs rank + oversample within the mode's size.
    limits = error_bounds(tensor, bounded)
    with panels(images / "paper-hilbert.png", 2, (8, 3.2), sharey=True) as (left, right):
        for number, (name, marker) in enumerate(zip(ORTHOGONAL, MARKERS, strict=True)):
            for axes in (left, right) if name.startswith("r-") else (left,):
                axes.semilogy(ranks, errors[name], f"C{number}{marker}-", label=name, mfc="none")
        right.semilogy(bounded, limits, "k--", label="bound on the mean")
        left.set(ylabel="relative error")
        for axes in (left, right):
            axes.set(xlabel="rank")
            axes.legend()
    rows = [
        [rank, *(f"{errors[name][place]:.2e}" for name in ORTHOGONAL), f"{limits[place]:.2e}"]
        for place, rank in enumerate(bounded)
        if rank % 2
    ]
    return table(["rank", *ORTHOGONAL, "bound"], rows)


def runtime() -> str:
    """Seconds at rank 5 as the tensor grows."""
    rows = []
    for side, published in PAPER_SECONDS.items():
        call = partial(compress, hilbert(side), 5, **PLAIN)
        seconds = [three_runs(partial(call, method=name))[1] for name in ORTHOGONAL]
        pairs = zip(seconds, published, strict=True)
        rows.append([f"{side}^5", *(f"{ours:.2f} ({theirs:.2f})" for ours, theirs in pairs)])
    return table(["size", *ORTHOGONAL], rows)


def adaptive(side: int, tolerance: float) -> tuple[tuple[int, ...], float]:
    """Give the rank and the true error of adaptive R-STHOSVD on the tensor of order 3."""
    tensor = hilbert(side, 3)
    result = compress(tensor, tol=tolerance, method="r-sthosvd", block_size=1, order=(0, 1, 2))
    return result.rank, true_error(tensor, result)


def adaptive_ranks() -> str:
    """The rank that each tolerance takes."""
    rows = []
    for side, published in PAPER_RANKS.items():
        for tolerance, theirs in zip(TOLERANCES, published, strict=True):
            rank, error = adaptive(side, tolerance)
            ranks = times((theirs,) * 3), times(rank)
            rows.append([f"{side}^3", f"{tolerance:.0e}", *ranks, f"{error:.1e}"])
    return table(["size", "tolerance", "paper's rank", "our rank", "our error"], rows)
