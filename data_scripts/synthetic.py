"""Write the paper's synthetic sparse tensor as FROSTT text.

It is a sum of 200 outer products of sparse vectors of length 200. Term i has the weight 1 / i²,
times gamma for the first ten.
"""

from pathlib import Path

import numpy as np
import sparse

from data_scripts.command import parser_for, run
from spartucker.options.settings import whole
from spartucker.store.exports.text import write_tns
from spartucker.tensors.source import Entries

SIDE, LEADING_TERMS, DENSITY = 200, 10, 0.05


def synthetic(gamma: float, seed: int = 0) -> sparse.COO:
    """Build the tensor. Its pattern depends on `seed` alone."""
    random = np.random.default_rng(seed)
    coords, values = [], []
    for term in range(1, SIDE + 1):
        # As MATLAB's sprand does, draw the places with replacement and drop the repeats.
        places = [np.unique(random.integers(SIDE, size=round(DENSITY * SIDE))) for _ in range(3)]
        product = np.einsum("i,j,k", *(random.random(len(each)) for each in places))
        coords.append(np.reshape(np.meshgrid(*places, indexing="ij"), (3, -1)))
        values.append(product.ravel() * (gamma if term <= LEADING_TERMS else 1) / term**2)
    return sparse.COO(np.hstack(coords), np.concatenate(values), shape=(SIDE,) * 3)


def write_coo(tensor: sparse.COO, target: Path) -> None:
    """Write a tensor that is in memory to a .tns or .tns.gz file."""
    entries = Entries(np.ascontiguousarray(tensor.coords.T, np.uint32), tensor.data)
    write_tns([entries], target, shape=tensor.shape, force=True)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--gamma", type=float, default=10.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    write_coo(synthetic(arguments.gamma, whole("seed", arguments.seed, 0)), arguments.output)


if __name__ == "__main__":
    run(main)
