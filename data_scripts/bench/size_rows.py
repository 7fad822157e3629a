"""The rows that ask how small a result is. Their targets come from prototypes of each coder."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from data_scripts.bench.inputs import Faces, Real
from data_scripts.bench.row import Row

METADATA = 2000  # bytes, which the prototypes' figures leave out


class Reference(NamedTuple):
    """What the prototypes reached on a real tensor."""

    rank: int
    exact_bytes: int
    packed_bytes: int
    nonnegative_error: float | None = None
    errors: tuple[tuple[int, float], ...] = ()  # bytes, and the error at them


# fmt: off
REFERENCES = {
    "enron-inbox": Reference(10, 2_236_212, 14_806),
    "uber-apr-jun": Reference(10, 1_066_417, 5_539, None, (
        (31_782, 0.748), (105_940, 0.655), (264_851, 0.539), (529_703, 0.365))),
    "nyc-flights": Reference(6, 32_016, 2_135, 0.8588, (
        (1_015, 0.829), (3_385, 0.756), (8_463, 0.671), (16_927, 0.440))),
    "fb15k-237": Reference(20, 446_746, 34_120, 0.9483, (
        (13_525, 0.901), (45_084, 0.849), (112_711, 0.775), (225_422, 0.593))),
    "codex-m": Reference(20, 229_336, 129_760, 0.8741, (
        (7_040, 0.930), (23_468, 0.872), (58_670, 0.744), (117_341, 0.558))),
    "enron-people": Reference(20, 32_338, 12_242, 0.5946, (
        (960, 0.665), (3_202, 0.518), (8_005, 0.343), (16_011, 0.187))),
}
# fmt: on
# At each of those points, release 6faa87a's error with `--size` and its kilobytes with `--error`.
RELEASED = {
    "uber-apr-jun": ((0.7159, 19.1), (0.6268, 78.1), (0.5045, 215), (0.3249, 471)),
    "nyc-flights": ((0.78, 2.1), (0.7001, 3.69), (0.6118, 6.68), (0.3423, 16.9)),
    "fb15k-237": ((0.8895, 12.5), (0.8222, 34), (0.628, 65.4), (0.2881, 128)),
    "codex-m": ((0.9164, 7.02), (0.8557, 20.2), (0.7017, 50.1), (0.4676, 96.2)),
    "enron-people": ((0.5745, 2.09), (0.4331, 3.57), (0.2728, 7.46), (0.1176, 13.7)),
}
_POINTS = ("smallest", "small", "large", "largest")

_steady = partial(Row, once=True, runs_at="full size")


def _exact(name: str, reference: Reference) -> Iterator[Row]:
    row = partial(_steady, section="exact", title=name, input=Real(name))
    for tool, level in [("gzip", "-6"), ("zstd", "-3"), ("xz", "-6")]:
        yield row(f"{tool}-{name}", arguments=level, program=tool, column=f"`{tool} {level}`")
    yield row(f"parquet-{name}", program="parquet", column="Parquet")
    limit = 1.05 * reference.exact_bytes + METADATA
    yield row(f"exact-{name}", column="spartucker", limits={"output_bytes": limit})


def _models(name: str, reference: Reference) -> Iterator[Row]:
    rank = f"--rank {reference.rank}"
    row = partial(Row, section="models", title=f"{name}, `{rank}`", input=Real(name))
    yield row(f"model-{name}", arguments=rank, column="alone")
    beside = partial(row, against=f"model-{name}")
    limits = {"output_bytes": 1.15 * reference.packed_bytes + METADATA}
    yield beside(f"pack-{name}", arguments=f"{rank} --pack", column="`--pack`", limits=limits)
    limits = {"ratio": 3.0}
    if reference.nonnegative_error:
        limits["relative_error"] = reference.nonnegative_error + 0.005
    yield beside(
        f"nonnegative-{name}",
        arguments=f"{rank} --nonnegative",
        column="`--nonnegative`",
        limits=limits,
    )


def _targets(name: str, reference: Reference) -> Iterator[Row]:
    for number, (size, error) in enumerate(reference.errors):
        row = partial(_steady, title=name, input=Real(name), column=_POINTS[number])
        reached, kilobytes = RELEASED[name][number]
        limits = {
            "output_bytes": size + METADATA,
            "relative_error": min(error + 0.005, reached + 0.003),
        }
        yield row(
            f"size-{name}-{number}",
            "size",
            arguments=f"--size {size + METADATA}",
            against=f"size-{name}-{number - 1}" if number else None,
            limits=limits | ({"error_excess": 0} if number else {}),
        )
        limits = {
            "output_bytes": min(1.1 * size + METADATA, 1020 * kilobytes),
            "relative_error": error,
        }
        yield row(f"error-{name}-{number}", "error", arguments=f"--error {error}", limits=limits)


def _faces(error: float) -> Iterator[Row]:
    row = partial(_steady, section="faces", title=f"at most {error}", input=Faces())
    yield row(f"zfp-faces-{error}", arguments=str(error), program="zfp", column="zfp", peer=True)
    yield row(
        f"error-faces-{error}",
        arguments=f"--error {error}",
        column="spartucker",
        limits={"relative_error": error},
    )


SIZE_ROWS = [
    *(
        row
        for rows in (_exact, _models, _targets)
        for name, reference in REFERENCES.items()
        for row in rows(name, reference)
    ),
    *(row for error in (0.2, 0.1, 0.05, 0.02) for row in _faces(error)),
    _steady(
        "appends",
        "appends",
        "uber-apr-jun, exact: 61 days, then 30 appends of a day",
        Real("uber-apr-jun"),
        "30",
        "appends",
        against="exact-uber-apr-jun",
        limits={"size_ratio": 1.3},
    ),
]
