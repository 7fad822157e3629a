"""Write the paper's Hilbert tensor, with entries 1 / (i_1 + ... + i_d) from i = 1, to a .npy file.

python -m data_scripts.hilbert 50 -o build/hilbert-50.npy
"""

from functools import reduce
from pathlib import Path

import numpy as np

from data_scripts.command import parser_for, run
from spartucker.files.atomic import replacing_file
from spartucker.options.settings import whole


def hilbert(side: int, order: int = 5) -> np.ndarray:
    """Build the tensor in memory."""
    sums = _index_sums(side, order)
    return np.reciprocal(sums, out=sums)


def write_hilbert(target: Path, side: int, order: int = 5) -> None:
    """Write the tensor one slice of the first mode at a time."""
    sums = _index_sums(side, order - 1)
    header = {"descr": sums.dtype.str, "fortran_order": False, "shape": (side,) * order}
    with replacing_file(target, True) as temporary, temporary.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
        for index in range(1, side + 1):
            (1 / (sums + index)).tofile(stream)


def _index_sums(side: int, order: int) -> np.ndarray:
    return reduce(np.add.outer, [np.arange(1.0, side + 1)] * order)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("side", type=int, help="the size of every mode")
    parser.add_argument("--order", type=int, default=5)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    side, order = whole("side", arguments.side, 1), whole("order", arguments.order, 2)
    write_hilbert(arguments.output, side, order)


if __name__ == "__main__":
    run(main)
