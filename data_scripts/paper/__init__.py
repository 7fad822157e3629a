"""The experiments of Minster, Saibaba and Kilmer, "Randomized Algorithms for Low-rank Tensor
Decompositions in the Tucker Format". The constants named PAPER_... quote its tables.
"""

import time
from collections.abc import Callable
from typing import Any

ORTHOGONAL = ("hosvd", "r-hosvd", "sthosvd", "r-sthosvd")
MARKERS = "osx+"

# The paper's randomized methods take no power iteration unless it says so.
PLAIN: dict[str, Any] = {"oversample": 5, "power_iters": 0}
# Its SP-STHOSVD keeps all r + p columns of the sketch, so `rank` stands for r + p.
PUBLISHED: dict[str, Any] = {"method": "sp-sthosvd", "oversample": 0, "power_iters": 0, "refit": 0}


def three_runs(function: Callable[[], Any]) -> tuple[Any, float]:
    """Give a call's result, and its mean time over three runs after one that loads the kernels."""
    result = function()
    start = time.perf_counter()
    for _ in range(3):
        function()
    return result, (time.perf_counter() - start) / 3


def times(sizes: tuple[int, ...]) -> str:
    """Write a shape as 3×10×1."""
    return "×".join(map(str, sizes))
