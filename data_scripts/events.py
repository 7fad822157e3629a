"""Write a seeded CSV of events, whose columns user, item and day are labels."""

from pathlib import Path

import numpy as np

from data_scripts.command import parser_for, run
from spartucker.options.settings import whole

MODES = ("user", "item", "day")
USERS, ITEMS, DAYS = 100_000, 20_000, 365

_STEP = 1 << 19


def write(path: str | Path, rows: int, seed: int = 0) -> None:
    """Write `rows` events in no order. Some users and items are far more common than others."""
    random = np.random.default_rng(seed)
    labels = [
        np.array([f"u{number:06}," for number in random.permutation(USERS)], "S"),
        np.array([f"item-{number:05}," for number in random.permutation(ITEMS)], "S"),
        np.array([f"{np.datetime64('2023-01-01') + day}\n" for day in range(DAYS)], "S"),
    ]
    with Path(path).open("wb") as file:
        file.write(f"{','.join(MODES)}\n".encode())
        for start in range(0, rows, _STEP):
            count = min(_STEP, rows - start)
            columns = [
                each[(len(each) * random.random(count) ** skew).astype(int)]
                for each, skew in zip(labels, (2, 3, 1), strict=True)
            ]
            file.write(np.hstack([each.view(np.uint8).reshape(count, -1) for each in columns]).data)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    write(arguments.output, whole("rows", arguments.rows, 1))


if __name__ == "__main__":
    run(main)
