"""One look for the scripts' plots."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spartucker.errors import import_optional

_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.92",
    "legend.frameon": False,
}


@contextmanager
def panels(target: Path, count: int, size: tuple[float, float], **shared: Any) -> Iterator[Any]:
    """Give a row of axes, and save their figure to `target` afterwards."""
    matplotlib = import_optional("matplotlib", "plotting", "matplotlib")
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        figure = Figure(size, layout="constrained")
        yield figure.subplots(1, count, squeeze=False, **shared)[0]
        target.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(target, dpi=100)
