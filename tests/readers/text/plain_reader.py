"""Generated files, a reader that shares no code with the package, and a fuzzing run of both.

Run as a script, it fuzzes; the test does so with Numba's bounds checks on.
"""

import gzip
import math
import random
import re
import struct
import sys
import tempfile
from pathlib import Path

import numpy as np

from readers.collecting import collect
from spartucker.errors import InputError


def plain_read(data, order):
    """Rows of indices and a value from space-separated text, or the first bad line's number."""
    rows = []
    for number, line in enumerate(data.splitlines(), 1):
        words = line.split()
        if not words or words[0].startswith((b"#", b"%", b"//")):
            continue
        kept = [n for n, word in enumerate(words) if word.startswith((b"#", b"//"))]
        try:
            *index, value = (
                float(w.lower().replace(b"d", b"e")) for w in words[: min(kept or [99])]
            )
        except ValueError:
            return number
        fits = all(0 <= i < 2**32 - 1 and i == int(i) for i in index)
        if len(index) != order or not fits or not math.isfinite(value):
            return number
        rows.append(([int(i) for i in index], value))
    return rows


def random_value(rng):
    """A number's text, from the kinds that take different paths through a parser."""
    any_double = struct.unpack("d", struct.pack("Q", rng.getrandbits(63) % (0x7FF << 52)))[0]
    plain = rng.gauss(0, 1) * 10.0 ** rng.randint(-8, 12)
    digits = "".join(rng.choices("0123456789", k=rng.randint(1, 30)))
    cut = rng.randint(0, len(digits))
    return rng.choice(
        [
            str(rng.randint(1, 10 ** rng.randint(1, 20))),
            f"{plain:.{rng.randint(0, 25)}f}",
            f"{plain:+.{rng.randint(0, 20)}E}",
            repr(plain),
            repr(any_double),
            f"{any_double:.18e}",
            f"{digits[:cut]}.{digits[cut:]}",
            f"{digits[:cut]}.{digits[cut:]}e{rng.randint(-350, 270)}",
            str(2 ** rng.randint(53, 63) + rng.choice([1, 2, 3, 512, 1024, 1025])),
        ]
    )


def assert_same_rows(tensor, rows):
    coords = np.array([index for index, _ in rows])
    assert tensor.coords.tolist() == (coords - min(coords.min(), 1)).tolist()
    assert tensor.values.tobytes() == np.array([value for _, value in rows]).tobytes()


def fuzz(rounds, folder):
    """Damage the lower part of a file. Return how many were read and how many refused."""
    rng, outcomes = random.Random(0), [0, 0]
    for _ in range(rounds):
        order = rng.choice([2, 3, 4, 9, 32])
        lines = [
            " ".join([str(rng.randint(1, 10 ** rng.randint(0, 9))) for _ in range(order)])
            + f" {random_value(rng)}\n"
            for _ in range(rng.randint(1, 6))
        ]
        body = bytearray("".join(lines).encode())
        for _ in range(rng.randint(0, 3)):
            at = rng.randrange(len(body) + 1)
            piece = bytes([rng.choice(b"00199  \t\n\r..eED+-#%/:x\0\xff")]) * rng.choice(
                [0, 1, 1, 1, 70]
            )
            body[at : at + rng.choice([0, 0, 1, 5])] = piece
        data = (b"1 " * order + b"1\n") * 12 + body[: rng.choice([None, None, len(body) // 2])]
        path = folder / "fuzz.tns"
        path.write_bytes(rng.choice([bytes, gzip.compress])(data))
        expected = plain_read(data, order)
        try:
            tensor = collect(path, size=rng.choice([1, 3, 1000]))
        except InputError as error:
            assert int(re.search(r"line (\d+)", str(error))[1]) == expected, (data, error)
            outcomes[1] += 1
        else:
            assert isinstance(expected, list), data
            assert_same_rows(tensor, expected)
            outcomes[0] += 1
    return outcomes


def unpadded_text_is_caught():
    """Whether the bounds checks cover the parser's wide loads."""
    from spartucker_kernels.parse import parse_lines

    text, bounds = np.frombuffer(b"1 1 1\n" + bytes(57), np.uint8), np.ones(8, np.uint64)
    try:
        parse_lines(
            text, 0, 6, 32, 0, True, bounds, 2, np.empty(2, np.uint32), *np.empty((2, 1)), 0
        )
    except IndexError:
        return True
    return False


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(unpadded_text_is_caught(), *fuzz(int(sys.argv[1]), Path(folder)))
