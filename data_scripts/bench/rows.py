"""What the benchmark runs, and the targets of each row at full size."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from data_scripts.bench.completion_rows import COMPLETION_ROWS
from data_scripts.bench.effort_rows import EFFORT_ROWS
from data_scripts.bench.form_rows import FORM_ROWS
from data_scripts.bench.inputs import Events, Hilbert, Input, Real, Scattered, Standin
from data_scripts.bench.question_rows import QUESTION_ROWS
from data_scripts.bench.rounding_rows import ROUNDING_ROWS
from data_scripts.bench.row import Row
from data_scripts.bench.size_rows import SIZE_ROWS
from spartucker.frostt.catalogue import catalogue
from spartucker.options import METHODS

NELL2, ENRON, HYPERSPARSE = Standin("nell2"), Standin("enron"), Standin("hypersparse")
FLAT = Standin("nell2-flat")
NELL2_10X = Standin("nell2", times=10)
INBOX, PEOPLE = Real("enron-inbox"), Real("enron-people")
HOOI = "--method hooi --sweeps 3"
LONG_MODE = 4_000_000
LONG_FACTOR_BYTES = 8 * LONG_MODE * 10  # of the hypersparse stand-in
IDLE_CLIENT = 190_000_000  # bytes of the interpreter and the libraries


def _beside_splatt(
    name: str, title: str, source: Input, rank: int, **over_baseline: float
) -> Iterator[Row]:
    """The default method, HOOI and SPLATT. `over_baseline` limits their time over the release's."""
    row = partial(Row, section="splatt", title=f"{title}, rank {rank}", input=source)
    for method, ours, options in [("default", name, ""), ("hooi", f"{name}-hooi", HOOI)]:
        arguments = f"--rank {rank} {options}"
        target: dict[str, Any] = {}
        if method in over_baseline:
            yield row(f"{ours}-baseline", section="", arguments=arguments, program="baseline")
            limits = {"ratio": over_baseline[method], "error_excess": 0.001}
            limits |= {"peak_bytes": 1e9} if ours == "flat-enron-hooi" else {}
            target = {"against": f"{ours}-baseline", "limits": limits}
        yield row(ours, arguments=arguments, column=f"`{options}`" if options else method, **target)
    yield row(
        f"{name}-splatt",
        arguments=str(rank),
        program="splatt",
        column="SPLATT, 3 sweeps",
        against=f"{name}-hooi",
        once=True,
    )


def _nell2(name: str, title: str, arguments: str = "--rank 20", **rest: Any) -> Row:
    rest = {"input": NELL2, "against": "nell2", **rest}
    return Row(f"nell2-{name}", "speed", title, arguments=arguments, **rest)


def _inbox(name: str, title: str, program: str, arguments: str = "", **rest: Any) -> Row:
    rest = {"input": INBOX, **rest}
    return Row(f"inbox-{name}", "lossless", title, arguments=arguments, program=program, **rest)


def _peers(name: str, title: str, source: Input, rank: int) -> Iterator[Row]:
    common: dict[str, Any] = {"peer": True, "once": True}
    for peer, what, program in [
        ("scipy", "published SP-STHOSVD in NumPy and SciPy", "scipy_sp_sthosvd"),
        ("pyttb", "pyttb `tucker_als`", "pyttb_sparse"),
        ("tensorly", "TensorLy sparse `tucker`", "tensorly_sparse"),
        ("tensorly-dense", "TensorLy dense `tucker`", "tensorly_densified"),
    ]:
        what = f"{title}, rank {rank}: {what}"
        yield Row(f"{name}-{peer}", "peers", what, source, str(rank), program, **common)


def _budget(name: str, title: str, source: Input, arguments: str, memory: str, **rest: Any) -> Row:
    rest = {"section": "memory", "once": True, "runs_at": "full size", **rest}
    return Row(
        f"memory-{name}", title=title, input=source, arguments=arguments, memory=memory, **rest
    )


def _every_target(name: str, title: str, rank: int) -> Iterator[Row]:
    for shuffle in (False, True):
        for suffix, arguments, program, column in [
            ("", f"--rank {rank}", "compress", "`--rank`"),
            ("-pack", f"--rank {rank} --pack", "compress", "`--pack`"),
            ("-size", "--size 5MB", "compress", "`--size 5MB`"),
            ("-error", "--error 0.3", "compress", "`--error 0.3`"),
            ("-exact", "", "compress", "exact"),
            ("-decompress", "", "decompress", "`decompress`"),
        ]:
            yield _budget(
                name + "-shuffled" * shuffle + suffix,
                title + ", shuffled" * shuffle,
                Standin(name, shuffle),
                arguments,
                "512MB",
                section="targets",
                program=program,
                column=column,
            )


def _long_shapes() -> Iterator[Row]:
    for each in catalogue():
        if each.shape and max(each.shape) >= LONG_MODE:
            title = f"the shape of {each.name}, {'×'.join(f'{size:,}' for size in each.shape)}"
            source = Scattered(tuple(each.shape), 300_000)
            yield _budget(f"shape-{each.name}", title, source, "--rank 10", "512MB", section="long")


def _call(name: str, title: str, program: str, source: Input, library: str, **rest: Any) -> Row:
    return Row(name, "calls", title, source, library, program, clock="call", **rest)


# fmt: off
ROWS = [
    Row("machine", "", "the machine", None, program="machine", once=True),
    *SIZE_ROWS,
    *EFFORT_ROWS,
    *QUESTION_ROWS,
    *COMPLETION_ROWS,
    *ROUNDING_ROWS,
    *FORM_ROWS,

    *_beside_splatt("nell2", "NELL-2 stand-in", NELL2, 20, default=1, hooi=1),
    _nell2("pack", "`--rank 20 --pack`", "--rank 20 --pack", limits={"ratio": 1.2}),
    _nell2("exact", "the exact copy", ""),
    _nell2("size", "`--size 5MB`", "--size 5MB", against="nell2-hooi", limits={"ratio": 4}),
    _nell2("error", "`--error 0.3`", "--error 0.3", against="nell2-hooi", limits={"ratio": 4}),
    _nell2("nonnegative", "`--rank 20 --nonnegative`", "--rank 20 --nonnegative",
           limits={"ratio": 3}),
    _nell2("dask", "`--rank 20` on two Dask workers of 1 GB", workers="1GB",
           limits={"ratio": 2, "restarts": 0}),
    _nell2("gz", "`--rank 20` from `.tns.gz`", input=Standin("nell2", suffix=".tns.gz")),
    _nell2("shuffled", "`--rank 20` from shuffled lines", input=Standin("nell2", shuffle=True)),
    _nell2("1-thread", "`--rank 20` on one thread", "--rank 20 --threads 1"),
    _nell2("rank-200", "`--rank 200`", "--rank 200", once=True),
    *_beside_splatt("flat", "flat NELL-2 stand-in", FLAT, 20, default=0.7, hooi=0.6),
    Row("flat-exact-baseline", "", "", FLAT, program="baseline"),
    Row("flat-exact", "speed", "the exact copy of the flat stand-in", FLAT,
        against="flat-exact-baseline", limits={"ratio": 1.25}),
    Row("flat-best", "speed", "the same, with `--effort best`", FLAT, "--effort best", once=True),
    *_beside_splatt("flat-enron", "flat Enron stand-in", Standin("enron-flat"), 10, default=1,
                    hooi=0.65),
    *_beside_splatt("enron", "Enron stand-in", ENRON, 10, default=1, hooi=1),
    *_beside_splatt("inbox", "enron-inbox", INBOX, 10, default=1, hooi=1),
    *_beside_splatt("hypersparse", "hypersparse stand-in", HYPERSPARSE, 10, default=1, hooi=1),
    Row("hypersparse-dask", "long", "hypersparse stand-in, on two Dask workers of 2 GB",
        HYPERSPARSE, "--rank 10", against="hypersparse", workers="2GB",
        limits={"ratio": 2, "restarts": 0, "peak_bytes": IDLE_CLIENT + LONG_FACTOR_BYTES,
                "scheduler_growth_bytes": LONG_FACTOR_BYTES}),

    _inbox("gzip", "`gzip -6`", "gzip", "-6"),
    _inbox("zstd", "`zstd -3`", "zstd", "-3"),
    _inbox("xz", "`xz -6`", "xz", "-6", once=True, runs_at="full size"),
    _inbox("exact", "`spartucker compress`", "compress", against="inbox-gzip",
           limits={"ratio": 0.4}),
    _inbox("gunzip", "`gzip -d`", "gzip", "-d", input=Real("enron-inbox", gzipped=True)),
    _inbox("decompress", "`spartucker decompress`", "decompress", against="inbox-gunzip",
           limits={"ratio": 3}),

    _call("table-arrow", "20 million rows of labels: `pyarrow.csv.read_csv`, dictionary-encoded",
          "arrow_table", Events(), ""),
    Row("table", "calls", "the same: spartucker's reading", Events(),
        "--modes user,item,day --rank 2", clock="reading", memory="512MB", against="table-arrow",
        limits={"ratio": 1.5}),
    _call("dense-pyttb", "Hilbert 35⁵ at rank 5: pyttb `hosvd`", "dense", Hilbert(35), "pyttb",
          peer=True),
    _call("dense", "the same: `r-sthosvd`", "dense", Hilbert(35), "spartucker",
          against="dense-pyttb", limits={"ratio": 1 / 5, "error_ratio": 1.05}),
    _call("dense-tensorly", "the same: TensorLy `tucker`", "dense", Hilbert(35), "tensorly",
          peer=True, once=True),
    _call("values-numpy", "a million cells of enron-inbox's model: blocked NumPy", "values_at",
          INBOX, "numpy"),
    _call("values", "the same: `values_at`", "values_at", INBOX, "spartucker",
          against="values-numpy", limits={"ratio": 1 / 5}),
    _call("query", "one entry of the exact NELL-2 stand-in, from opening the store", "query",
          NELL2, "", limits={"share_read": 0.02}, once=True),
    *(Row(name, "calls", title, Scattered((100, 100, 100), 5000), arguments, cold=True,
          limits={"seconds": 10})
      for name, title, arguments in [
          ("cold", "a first run of `--rank 5`, which compiles its kernels", "--rank 5"),
          ("cold-exact", "a first exact copy", "")]),

    *_peers("inbox", "enron-inbox", INBOX, 10),
    # Small enough for the peers that densify.
    Row("people", "peers", "enron-people, rank 20: spartucker's `hooi`", PEOPLE,
        f"--rank 20 {HOOI}"),
    *_peers("people", "enron-people", PEOPLE, 20),

    *_every_target("nell2", "NELL-2 stand-in", 20),
    *_every_target("enron", "Enron stand-in", 10),
    _budget("nell2-10x", "NELL-2 stand-in with ten times the nonzeros, `--rank 20`", NELL2_10X,
            "--rank 20", "512MB", against="memory-nell2", limits={"ratio": 11}, runs_at="request"),
    _budget("nell2-10x-exact", "the same, exact", NELL2_10X, "", "512MB",
            against="memory-nell2-exact", limits={"ratio": 12}, runs_at="request"),
    *(_budget(f"inbox-{method}", f"enron-inbox, `--rank 10 --method {method}`", INBOX,
              f"--rank 10 --method {method}", "1GB", section="") for method in METHODS),
    *(_budget(f"{source.name}-{name}", f"{title}, `--rank {rank} {options}`", source,
              f"--rank {rank} {options}", "512MB")
      for title, source, rank in [("NELL-2 stand-in", NELL2, 20), ("Enron stand-in", ENRON, 10)]
      for name, options in [("r-sthosvd", "--method r-sthosvd"), ("hooi", HOOI),
                            ("nonnegative", "--nonnegative")]),
    _budget("flat-exact", "flat NELL-2 stand-in, exact", FLAT, "", "512MB"),
    *(_budget(f"nell2-{flag}", f"NELL-2 stand-in, `decompress --{flag}`", NELL2, f"--{flag}",
              "512MB", program="decompress") for flag in ("as-read", "salvage")),
    _budget("hilbert", "Hilbert 50⁵, a 2.5 GB file, `--rank 5`", Hilbert(50), "--rank 5", "1GB"),
    _budget("scattered", "15000×15000×10000 with 1,000 nonzeros, `--rank 64`",
            Scattered((15000, 15000, 10000)), "--rank 64", "512MB"),

    _budget("hypersparse", "hypersparse stand-in", HYPERSPARSE, "--rank 10", "768MB",
            section="long", against="hypersparse", limits={"error_excess": 1e-9}),
    _budget("nell1", "NELL-1 stand-in", Standin("nell1"), "--rank 10", "2GB", section="long"),
    _budget("flickr", "Flickr stand-in", Standin("flickr"), "--rank 10", "2GB", section="long"),
    *_long_shapes(),
]
# fmt: on
BY_NAME = {row.name: row for row in ROWS}
