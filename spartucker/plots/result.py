"""The picture of a result: its core above its factors."""

import math
import os

from spartucker.plots.canvas import MUTED, figure_file
from spartucker.plots.core import core_height, draw_core
from spartucker.plots.factors import draw_factors, factors_height
from spartucker.printable import printable, shortened
from spartucker.tensors.result import Result

WIDTH = 12.0
MARGIN = 0.008


def plot_result(result: Result, target: str | os.PathLike[str], *, title: str) -> None:
    """Write the core's pattern and each mode's leading factor columns to a PNG, SVG or PDF."""
    with figure_file(target) as figure:
        heights = [0.7, core_height(result), factors_height(result)]
        figure.set_size_inches(WIDTH, sum(heights))
        grid = figure.add_gridspec(3, 1, height_ratios=heights)
        head, core, factors = (figure.add_subfigure(grid[row]) for row in range(3))
        head.text(MARGIN, 0.55, shortened(printable(title), 80), size=14, weight="bold")
        head.text(MARGIN, 0.2, _caption(result), size=10, color=MUTED)
        filled = f"{result.form.core_nnz:,} of {math.prod(result.form.rank):,} cells are nonzero"
        for part, heading in [(core, f"Core: {filled}"), (factors, "Leading factor columns")]:
            part.suptitle(heading, x=MARGIN, ha="left", size=11, weight="bold")
        draw_core(core, result)
        draw_factors(factors, result)


def _caption(result: Result) -> str:
    form, record = result.form, result.record
    shape, rank = (" × ".join(map(str, sizes)) for sizes in (form.shape, form.rank))
    bound = "at most " if record.error_is_bound else ""
    return (
        f"{shortened(shape, 50)} to rank {shortened(rank, 40)} by {printable(record.method)}, "
        f"relative error {bound}{record.relative_error:.4g}"
    )
