"""The paper's experiments on sparse tensors."""

from functools import partial
from pathlib import Path
from typing import Any

from data_scripts.condense import STRIDES, condense
from data_scripts.figures import panels
from data_scripts.markdown import table
from data_scripts.paper import MARKERS, PLAIN, PUBLISHED, three_runs, times
from data_scripts.plain import true_error
from data_scripts.synthetic import synthetic
from spartucker import compress

PAPER_CONDENSED = {"nell2": ((807, 613, 1922), 19_841), "enron": ((405, 380, 9771), 6_131)}
# For each target rank: the errors of SP-STHOSVD and R-STHOSVD, then their seconds.
PAPER_TABLES = {
    "nell2": {
        30: (0.2968, 0.1319, 0.5690, 17.0642),
        60: (0.2282, 0.0914, 0.9606, 18.9203),
        90: (0.1950, 0.0699, 1.5889, 23.3303),
        120: (0.1666, 0.0573, 2.0706, 28.9399),
        150: (0.1431, 0.0478, 2.1310, 33.6867),
        180: (0.1201, 0.0417, 2.3678, 39.0644),
        210: (0.1181, 0.0367, 3.0832, 45.5227),
        240: (0.1095, 0.0326, 3.7282, 52.4856),
    },
    "enron": {
        20: (0.6015, 0.2081, 0.4086, 31.5615),
        45: (0.3854, 0.1259, 0.7965, 34.5802),
        70: (0.3548, 0.0870, 1.3276, 36.6431),
        95: (0.2038, 0.0632, 2.3465, 39.3095),
        120: (0.1503, 0.0458, 2.8175, 39.7169),
        145: (0.0976, 0.0332, 3.5659, 42.0969),
        170: (0.0756, 0.0239, 6.2158, 45.8429),
        195: (0.0578, 0.0180, 6.8285, 50.2907),
    },
}
_VARIANTS: dict[str, dict[str, Any]] = {
    "sthosvd": {"method": "sthosvd"},
    "r-sthosvd": {"method": "r-sthosvd", **PLAIN},
    "sp-sthosvd as published": PUBLISHED,
    "sp-sthosvd, defaults": {"method": "sp-sthosvd"},
}


def synthetic_errors(images: Path) -> str:
    """Error against the core's size, for three gaps after the tenth term."""
    ranks, rows = [5, 10, 15, 20, 30, 40, 60, 80], []
    with panels(images / "paper-synthetic.png", 3, (9, 3.2), sharey=True) as row:
        for axes, gamma in zip(row, (2, 10, 200), strict=True):
            tensor = synthetic(gamma)
            dense, call = tensor.todense(), partial(compress, tensor, order=(0, 1, 2))
            curves = []
            for (name, options), marker in zip(_VARIANTS.items(), MARKERS, strict=True):
                curves.append([true_error(dense, call(rank, **options)) for rank in ranks])
                axes.semilogy(ranks, curves[-1], f"{marker}-", label=name, mfc="none")
            axes.set(title=f"γ = {gamma}", xlabel="rank")
            rows += [
                [gamma, rank, *(f"{curve[ranks.index(rank)]:.2e}" for curve in curves)]
                for rank in (15, 60)
            ]
        row[0].set(ylabel="relative error")
        row[0].legend(loc="lower left")
    count = f"Our draw has {tensor.nnz:,} nonzeros, and the paper's 185,211."
    return f"{count}\n\n{table(['γ', 'rank', *_VARIANTS], rows)}"


def frostt_table(name: str, source: Path) -> str:
    """Error and time on a condensed FROSTT tensor. The errors are spartucker's own exact ones."""
    tensor = condense(source, STRIDES[name])
    rows = []
    for target, published in PAPER_TABLES[name].items():
        call = partial(compress, tensor, target + PLAIN["oversample"], order=(2, 0, 1))
        results, seconds = zip(
            *(three_runs(partial(call, **each)) for each in (PUBLISHED, _VARIANTS["r-sthosvd"])),
            strict=True,
        )
        figures = [*(result.relative_error for result in results), *seconds]
        cells = (
            f"{ours:.4f} ({theirs:.4f})" for ours, theirs in zip(figures, published, strict=True)
        )
        rows.append([target, *cells, f"{call().relative_error:.4f}"])
    shape, nnz = PAPER_CONDENSED[name]
    header = [f"{method} {what}" for what in ("error", "seconds") for method in ("SP", "R")]
    return (
        f"Condensed from `{source.name}`: {times(tensor.shape)} ({times(shape)}) with "
        f"{tensor.nnz:,} ({nnz:,}) nonzeros.\n\n"
        + table(["target rank", *header, "sp-sthosvd error, defaults"], rows)
    )
