"""The paper's experiments on the Olivetti faces: people × pixels × poses."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from data_scripts.figures import panels
from data_scripts.markdown import table
from data_scripts.paper import PLAIN, times
from data_scripts.plain import true_error
from spartucker import compress

ORDER = (1, 0, 2)
# For each tolerance: the adaptive method's rank and error, and STHOSVD's error at that rank.
PAPER_TABLE = {
    0.25: ((3, 10, 1), 0.1995, 0.1995),
    0.2: ((10, 23, 1), 0.1799, 0.1796),
    0.15: ((22, 51, 5), 0.1421, 0.1403),
    0.1: ((32, 114, 8), 0.0965, 0.0946),
    0.05: ((38, 237, 10), 0.0400, 0.0381),
    0.01: ((40, 381, 10), 0.0057, 0.0055),
}


def load_faces(data: Path) -> np.ndarray:
    return np.load(data / "olivetti.npy").astype(np.float64)


def rank_and_error(faces: np.ndarray, method: str, **options: Any) -> tuple[tuple[int, ...], float]:
    """Compress with the pixels first, and give the core's shape and the true error."""
    result = compress(faces, method=method, order=ORDER, **options)
    return result.rank, true_error(faces, result)


def pixels_only(faces: np.ndarray, images: Path) -> str:
    """Error against the pixels' rank, with and without a power iteration."""
    ranks = [10, 25, 50, 100, 150, 200, 250, 300, 350]

    def curve(method: str, **options: Any) -> list[float]:
        return [rank_and_error(faces, method, rank=(None, r, None), **options)[1] for r in ranks]

    exact, randomized = curve("sthosvd"), [curve("r-sthosvd", power_iters=n) for n in (0, 1)]
    titles = ("no power iteration", "one power iteration")
    with panels(images / "paper-faces-pixels.png", 2, (8, 3), sharey=True) as row:
        for axes, errors, title in zip(row, randomized, titles, strict=True):
            axes.plot(ranks, exact, "o-", label="sthosvd", mfc="none")
            axes.plot(ranks, errors, "x-", label="r-sthosvd")
            axes.set(title=title, xlabel="rank of the pixels")
        row[0].set(ylabel="relative error", ylim=0)
        row[0].legend()
    lines = list(zip(ranks, exact, *randomized, strict=True))[1::2]
    return table(
        ["rank", "sthosvd", *(f"r-sthosvd, {title}" for title in titles)],
        ([rank, *(f"{error:.4f}" for error in errors)] for rank, *errors in lines),
    )


def people_and_pixels(faces: np.ndarray, images: Path) -> str:
    """Error over both ranks, with the ranks that the adaptive method chooses."""
    people, pixels = [1, 8, 16, 24, 32, 36, 40], [5, 20, 50, 100, 175, 250, 325, 395]
    chosen = {
        tolerance: rank_and_error(faces, "r-sthosvd", tol=[tolerance / math.sqrt(2)] * 2 + [0])
        for tolerance in PAPER_TABLE
    }
    with panels(images / "paper-faces-ranks.png", 2, (8, 3.3), sharey=True) as row:
        for axes, method in zip(row, ("sthosvd", "r-sthosvd"), strict=True):
            errors = [
                [rank_and_error(faces, method, rank=(y, x, None), **PLAIN)[1] for x in pixels]
                for y in people
            ]
            levels = np.linspace(0, 0.25, 11)
            shading = axes.contourf(pixels, people, errors, levels, cmap="YlGnBu", extend="max")
            for tolerance, ((y, x, _), _) in chosen.items():
                axes.plot(x, y, "o", color="tab:red", mec="white", clip_on=False, zorder=3)
                box = {"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.8}
                place = (7, 3 if y > 1 else 0) if x < 300 else (-24, -13)
                axes.annotate(tolerance, (x, y), place, textcoords="offset points", bbox=box)
            axes.set(title=method, xlabel="rank of the pixels")
        row[0].set(ylabel="rank of the people")
        row[0].figure.colorbar(shading, ax=row, label="relative error")
    return table(
        ["tolerance", "rank", "error"],
        ([tolerance, times(rank), f"{error:.4f}"] for tolerance, (rank, error) in chosen.items()),
    )


def adaptive_ranks(faces: np.ndarray) -> str:
    """The rank that each tolerance takes, and STHOSVD's error at the paper's rank."""
    rows = []
    for tolerance, (their_rank, their_error, their_exact) in PAPER_TABLE.items():
        rank, error = rank_and_error(faces, "r-sthosvd", tol=tolerance)
        exact = rank_and_error(faces, "sthosvd", rank=their_rank)[1]
        growth = f"{math.prod(rank) / math.prod(their_rank):.2f}"
        ranks = f"{times(rank)} ({times(their_rank)})"
        errors = f"{error:.4f} ({their_error:.4f})", f"{exact:.4f} ({their_exact:.4f})"
        rows.append([tolerance, ranks, growth, *errors])
    header = ["tolerance", "rank", "core size over the paper's", "error"]
    return table([*header, "sthosvd at the paper's rank"], rows)
