"""What the benchmark runs, and the target of each row at full size."""

from dataclasses import dataclass
from typing import Any, Literal

from data_scripts.bench.inputs import Hilbert, Input, Real, Scattered, Standin
from spartucker.options import METHODS


@dataclass(frozen=True)
class Row:
    """One program on one input."""

    name: str
    title: str
    program: str  # "spartucker", "splatt", or a function of `programs`
    input: Input | None
    arguments: str = ""
    against: str | None = None  # the row whose time divides this one's; it comes earlier
    ratio_limit: float | None = None
    error_limit: float | None = None  # as a multiple of the other row's error
    seconds_limit: float | None = None
    memory: str | None = None  # the budget, which the peak resident size must keep to
    clock: Literal["process", "call"] = "process"
    setting: Literal["cold", "dask"] | None = None
    peer: bool = False  # runs under caps, and its failure is a result
    once: bool = False  # too slow, or too steady, to repeat
    runs_at: Literal["any size", "full size", "request"] = "any size"


NELL2, ENRON = Standin("nell2"), Standin("enron")
NELL2_SHUFFLED, ENRON_SHUFFLED = Standin("nell2", shuffle=True), Standin("enron", shuffle=True)
INBOX, PEOPLE = Real("enron-inbox"), Real("enron-people")


def _ours(name: str, title: str, source: Input, arguments: str, **rest: Any) -> Row:
    return Row(name, title, "spartucker", source, arguments, **rest)


def _nell2(name: str, title: str, arguments: str = "--rank 20", **rest: Any) -> Row:
    rest = {"source": NELL2, "against": "nell2" if name else None, **rest}
    return _ours(f"nell2{name}", f"NELL-2 stand-in, {title}", arguments=arguments, **rest)


def _peers(name: str, title: str, source: Input, rank: int, against: str) -> list[Row]:
    common: dict[str, Any] = {"against": against, "peer": True, "once": True}
    return [
        Row(f"{name}-{peer}", f"{what}, {title}", program, source, str(rank), **common)
        for peer, what, program in [
            ("scipy", "published SP-STHOSVD in NumPy and SciPy", "scipy_sp_sthosvd"),
            ("pyttb", "pyttb `tucker_als`, 3 sweeps", "pyttb_sparse"),
            ("tensorly", "TensorLy sparse `tucker`, 3 sweeps", "tensorly_sparse"),
            ("tensorly-dense", "TensorLy dense `tucker`, 3 sweeps", "tensorly_densified"),
            ("splatt", "SPLATT `tucker`, 3 sweeps", "splatt"),
        ]
    ]


def _budget(name: str, title: str, source: Input, arguments: str, memory: str) -> Row:
    name, title = f"memory-{name}", f"{title}, `{arguments}` under {memory}"
    return _ours(name, title, source, arguments, memory=memory, once=True, runs_at="full size")


def _call(name: str, title: str, program: str, source: Input, library: str, **rest: Any) -> Row:
    return Row(name, f"{title}, in process", program, source, library, clock="call", **rest)


# fmt: off
ROWS = [
    Row("machine", "the machine", "machine", None, once=True),
    _ours("cold", "first run, compiling the kernels", Scattered((100, 100, 100)), "--rank 5",
          setting="cold", seconds_limit=30, once=True),

    _nell2("", "rank 20, defaults"),
    _nell2("-dask", "two Dask workers of 1 GB", ratio_limit=2, setting="dask"),
    _nell2("-512mb", "under 512MB", memory="512MB"),
    _nell2("-gz", "from `.tns.gz`", source=Standin("nell2", suffix=".tns.gz")),
    _nell2("-r-sthosvd", "`r-sthosvd`", "--rank 20 --method r-sthosvd"),
    _nell2("-hooi", "`hooi --sweeps 3`", "--rank 20 --method hooi --sweeps 3"),
    _nell2("-rank-200", "rank 200", "--rank 200"),
    *_peers("nell2", "NELL-2 stand-in, rank 20", NELL2, 20, "nell2"),
    _nell2("-10x", "ten times the nonzeros, under 512MB", ratio_limit=11, against="nell2-512mb",
           runs_at="request", source=Standin("nell2", times=10), memory="512MB", once=True),
    _nell2("-1-thread", "on one thread", "--rank 20 --threads 1"),
    _nell2("-shuffled", "shuffled lines", source=NELL2_SHUFFLED),

    _ours("enron", "Enron stand-in, rank 10, defaults", ENRON, "--rank 10"),
    _ours("inbox", "enron-inbox, rank 10, defaults", INBOX, "--rank 10"),
    *_peers("inbox", "enron-inbox, rank 10", INBOX, 10, "inbox"),
    # Small enough for the peers that densify.
    _ours("people", "enron-people, rank 20, `hooi --sweeps 3`", PEOPLE,
          "--rank 20 --method hooi --sweeps 3"),
    *_peers("people", "enron-people, rank 20", PEOPLE, 20, "people"),
    _ours("hypersparse", "hypersparse stand-in, rank 10, defaults", Standin("hypersparse"),
          "--rank 10"),

    _call("dense-pyttb", "pyttb `hosvd`, Hilbert 35^5, rank 5", "dense", Hilbert(35), "pyttb",
          peer=True),
    _call("dense", "`r-sthosvd`, Hilbert 35^5, rank 5", "dense", Hilbert(35), "spartucker",
          against="dense-pyttb", ratio_limit=1 / 5, error_limit=1.05),
    _call("dense-tensorly", "TensorLy `tucker`, Hilbert 35^5, rank 5", "dense", Hilbert(35),
          "tensorly", peer=True, once=True),
    _call("values-numpy", "blocked NumPy, a million entries of enron-inbox", "values_at", INBOX,
          "numpy"),
    _call("values", "`values_at`, a million entries of enron-inbox", "values_at", INBOX,
          "spartucker", against="values-numpy", ratio_limit=1 / 5),

    _budget("nell2-shuffled", "NELL-2 stand-in, shuffled", NELL2_SHUFFLED, "--rank 20", "512MB"),
    _budget("enron", "Enron stand-in", ENRON, "--rank 10", "512MB"),
    _budget("enron-shuffled", "Enron stand-in, shuffled", ENRON_SHUFFLED, "--rank 10", "512MB"),
    *(_budget(f"inbox-{method}", "enron-inbox", INBOX, f"--rank 10 --method {method}", "1GB")
      for method in METHODS),
    *(_budget(f"{source.name}-{method}", title, source, f"--rank {rank} --method {method}", "1GB")
      for title, source, rank in [("NELL-2 stand-in", NELL2, 20), ("Enron stand-in", ENRON, 10)]
      for method in ("r-sthosvd", "hooi")),
    _budget("hilbert", "Hilbert 50^5 from disk", Hilbert(50), "--rank 5 --method r-sthosvd", "1GB"),
    _budget("scattered", "15000×15000×10000 with 1,000 nonzeros", Scattered((15000, 15000, 10000)),
            "--rank 64", "512MB"),
    _ours("memory-long-modes", "2,902,330×2,143,368×25,495,389 with 1,000 nonzeros, `--rank 2`",
          Scattered((2_902_330, 2_143_368, 25_495_389)), "--rank 2", once=True,
          runs_at="full size"),
]
# fmt: on
BY_NAME = {row.name: row for row in ROWS}
