"""Draw error against bytes for some real tensors, beside the general compressors."""

from pathlib import Path
from typing import Any

from data_scripts.bench.report import Results
from data_scripts.figures import panels

_TENSORS = ("uber-apr-jun", "fb15k-237", "enron-people")
_MARKS = {
    "exact": ("the exact copy", "o", "C0"),
    "model": ("SP-STHOSVD", "s", "C1"),
    "pack": ("SP-STHOSVD, --pack", "D", "C3"),
    "xz": ("xz", "^", "0.1"),
    "parquet": ("Parquet", "x", "C2"),
    "gzip": ("gzip", "v", "0.55"),
}


def draw(results: Results, target: Path) -> None:
    """Save the picture, unless a row that it needs has not been measured."""
    if not all(f"{kind}-{name}" in results for kind in _MARKS for name in _TENSORS):
        return
    with panels(target, len(_TENSORS), (10, 3.4), sharey=True) as axes:
        for panel, name in zip(axes, _TENSORS, strict=True):
            _draw_tensor(panel, results, name)
        axes[0].set_ylabel("relative error")
        handles, labels = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))


def _draw_tensor(panel: Any, results: Results, name: str) -> None:
    def point(row: str) -> tuple[int, float]:
        return results[row][-1]["output_bytes"], results[row][-1].get("relative_error", 0)

    kinds = tuple(f"{kind}-{name}" for kind in ("size", "error", "exact"))
    curve = sorted(point(row) for row in results if row.startswith(kinds))
    panel.plot(*zip(*curve, strict=True), ".-", color="C0", label="--size and --error")
    for kind, (label, marker, colour) in _MARKS.items():
        panel.plot(*point(f"{kind}-{name}"), marker, color=colour, label=label)
    panel.set(title=name, xscale="log", xlabel="bytes stored", ylim=(-0.04, 1))
