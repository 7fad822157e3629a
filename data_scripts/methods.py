"""Measure every method's error and stored size on the real tensors, for docs/methods.md.

python -m data_scripts.methods --page docs/methods.md
"""

import tempfile
import warnings
from pathlib import Path
from typing import Any

from data_scripts.command import DATA, note, parser_for, run
from data_scripts.markdown import fill, table
from data_scripts.paper import PUBLISHED
from spartucker import compress
from spartucker.errors import SpartuckerWarning
from spartucker.files.locations import size_of
from spartucker.options import METHODS, SELECTIONS
from spartucker.sizes import format_size

RANKS = {
    "enron-inbox": 10,
    "uber-apr-jun": 10,
    "nyc-flights": 6,
    "fb15k-237": 20,
    "codex-m": 20,
    "enron-people": 20,
}
# Each section's rows. The settings are those of sp-sthosvd.
VARIANTS: dict[str, dict[str, dict[str, Any]]] = {
    "methods": {f"`{method}`": {"method": method} for method in METHODS},
    "settings": {
        "as published": PUBLISHED,
        "`--refit 0`": {"refit": 0},
        "`--refit 1`": {"refit": 1},
        "`--refit 5`": {"refit": 5},
        "`--power-iters 0`": {"power_iters": 0},
        "`--power-iters 3`": {"power_iters": 3},
        **{f"`--select {name}`": {"select": name} for name in SELECTIONS},
    },
}


def measure(source: Path, rank: int, options: dict[str, Any]) -> tuple[float, int]:
    """Give the relative error and the stored bytes."""
    result = compress(source, rank, **options)
    with tempfile.TemporaryDirectory() as folder:
        result.save(target := Path(folder, "result.zarr"))
        return result.relative_error, size_of(target)


def sections(sources: dict[Path, int]) -> dict[str, str]:
    """Give the tables for tensors at their ranks."""
    header = ["", *(f"{path.name.partition('.')[0]}, {rank}" for path, rank in sources.items())]
    tables = {}
    for section, variants in VARIANTS.items():
        errors, sizes = [], []
        for name, options in variants.items():
            note(f"running {name}")
            figures = [measure(path, rank, options) for path, rank in sources.items()]
            errors.append([name, *(f"{error:.4f}" for error, _ in figures)])
            sizes.append([name, *(format_size(size) for _, size in figures)])
        tables[section] = table(header, errors)
        if section == "methods":
            inputs = ["the input file", *(format_size(size_of(path)) for path in sources)]
            tables["sizes"] = table(header, [inputs, *sizes])
    return tables


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="holds real/NAME.tns.gz")
    parser.add_argument("--page", type=Path, help="a page to update; default: print the tables")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", SpartuckerWarning)
    real = arguments.data / "real"
    tables = sections({real / f"{name}.tns.gz": rank for name, rank in RANKS.items()})
    if arguments.page:
        fill(arguments.page, tables)
    else:
        print(*tables.values(), sep="\n\n")


if __name__ == "__main__":
    run(main)
