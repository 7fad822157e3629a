"""Shrink FROSTT's NELL-2 or Enron tensor as the paper does.

    python -m data_scripts.condense nell2 nell-2.tns.gz -o build/nell2-condensed.tns

NELL-2 keeps every 15th index of each mode. Enron is summed over its dates, and keeps every 15th
sender and receiver and every 25th word. Both start at the first index.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import sparse

from data_scripts.command import parser_for, run
from data_scripts.synthetic import write_coo
from spartucker.api.inputs import open_tensor
from spartucker.errors import InputError
from spartucker.options import ReadOptions
from spartucker.runtime.job import Job

STRIDES = {"nell2": (15, 15, 15), "enron": (15, 15, 25, None)}


def condense(source: Path, strides: Sequence[int | None]) -> sparse.COO:
    """Stream `source`, keeping every stride-th index of a mode, or summing it for None."""
    modes = [mode for mode, stride in enumerate(strides) if stride]
    steps = np.array([stride for stride in strides if stride], np.uint32)
    coords, values = [np.empty((0, len(modes)), np.int64)], [np.empty(0)]
    with Job() as job:
        tensor = open_tensor(source, ReadOptions(), job).tensor
        if len(tensor.shape) != len(strides):
            raise InputError(f"{source}: expected {len(strides)} modes, found {len(tensor.shape)}")
        for entries in tensor.entries():
            quotients, remainders = np.divmod(entries.coords[:, modes], steps)
            kept = ~remainders.any(axis=1)
            coords.append(quotients[kept])
            values.append(entries.values[kept])
    shape = tuple(len(range(0, tensor.shape[mode], strides[mode] or 1)) for mode in modes)
    return sparse.COO(np.vstack(coords).T, np.concatenate(values), shape=shape)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("name", choices=STRIDES)
    parser.add_argument("input", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    write_coo(condense(arguments.input, STRIDES[arguments.name]), arguments.output)


if __name__ == "__main__":
    run(main)
