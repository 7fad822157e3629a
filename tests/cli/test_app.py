import errno
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from spartucker import __version__
from spartucker.api import engine
from spartucker.cli.app import COMMANDS

COMMAND = [sys.executable, "-m", "spartucker"]
DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_the_reference_has_every_option(cli, command):
    text = cli(f"{command} --help").out
    assert re.search(rf"Examples?:\n +spartucker {command}\s", text)
    reference = (DOCS / "commands.md").read_text(encoding="utf-8")
    options = set(re.findall(r"--[a-z-]+", text.partition("Options:")[2])) - {"--help"}
    assert [option for option in options if f"`{option}" not in reference] == []


def test_help_and_version_load_no_heavy_library():
    script = (
        "import sys; from spartucker.cli.app import COMMANDS, run\n"
        "for line in [['--version'], ['--help'], *([name, '--help'] for name in COMMANDS)]:\n"
        "    assert run(line) == 0\n"
        "heavy = {'numba', 'numpy', 'scipy', 'sparse', 'zarr', 'matplotlib', 'pyarrow', 'dask'}\n"
        "print(sorted(heavy & set(sys.modules)))"
    )
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert (lines[0], lines[-1]) == (f"spartucker {__version__}", "[]")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("squeeze", "No such command"),
        ("compress", "Missing argument"),
        ("compress x.tns --method hooi", "--rank"),
        ("compress x.tns --size 1kB --error 0.1", "not both"),
        ("compress x.tns --error 1", "below 1"),
        ("compress x.tns --rank 2 --nonnegative --method hooi", "sp-"),
        ("compress x.tns --rank 2 --tol 0.1", "not both"),
        ("compress x.tns --rank 0", "at least 1"),
        ("compress x.tns --rank 2,,2", "--rank takes"),
        ("compress x.tns --rank full", "every mode uncompressed"),
        ("compress x.tns --tol nan", "below 1"),
        ("compress x.tns --rank 2 --order 0,1,2", "from 1 on the command line"),
        ("compress x.tns --rank 2 --method cp", "sp-sthosvd"),
        ("compress x.tns --rank 2 --memory lots", "512MB"),
        ("compress x.tns --rank 2 --seed x", "--seed"),
        ("compress x.tns --rank 2 -o -", "Zarr folder"),
        ("info x.tns --index-base 2", "0 or 1"),
        ("verify x.zarr --shape 2,2", "--against"),
        ("convert - x.png", ".tns.gz"),
        ("convert x.tns ./x.tns --force", "overwrite the input"),
        ("query x.zarr - --index-base 2", "0 or 1"),
        ("ranks x.tns --max-rank 0", "--max-rank"),
        ("ranks x.tns --plot x.doc", ".png"),
        ("plot x.zarr", "--output"),
    ],
)
def test_wrong_usage_is_status_2(cli, line, cause):
    outcome = cli(line, status=2)
    assert outcome.out == ""
    assert outcome.err.startswith("error: ")
    assert cause in outcome.err


@pytest.mark.parametrize(
    "line",
    [
        "compress absent --rank 2",
        "info absent",
        "verify absent",
        "convert absent x.zarr",
        "convert absent x.mat",
        "query absent -",
        "ranks absent",
        "plot absent -o x.png",
    ],
)
def test_a_missing_input_is_status_1_and_leaves_nothing(cli, line):
    assert cli(line, status=1).err.startswith("error: absent: no such file")
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (MemoryError(), "the system ran out of memory"),
        (OSError(errno.ENOSPC, "No space left on device", "spill"), "spill: No space left"),
        (EOFError("cut\nshort"), r"unexpected EOFError: cut\nshort"),
    ],
)
def test_any_failure_is_one_line(cli, counts, monkeypatch, error, message):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(engine, "decompose", fail)
    outcome = cli("compress counts.tns --rank 2 --json", status=1)
    (line,) = outcome.err.splitlines()
    assert line.startswith(f"error: {message}")
    assert set(outcome.record) == {"input", "error"}


def test_a_closed_pipe_ends_the_process_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "fetch", "--list"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_under_standard_output_is_an_error():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*COMMAND, "--version"], stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"error: No space left on device\n")


def test_an_ascii_terminal_gets_escapes(cli, counts):
    cli("compress counts.tns --rank 2 -o zähler.zarr")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    text = subprocess.check_output([*COMMAND, "verify", "zähler.zarr"], env=environment)
    assert text.startswith(rb"z\xe4hler.zarr: ")


def start(command, **options):
    """Start a process that heeds Ctrl-C even where the tests run in the background."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(command, stderr=subprocess.PIPE, **options)
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_run_and_leaves_nothing(tmp_path, number):
    line = f"compress - --rank 2 -o {tmp_path}/x.zarr --scratch {tmp_path}"
    with start([*COMMAND, *shlex.split(line)], stdin=subprocess.PIPE) as process:
        # More than a pipe holds, so the run is reading by the time that this returns.
        process.stdin.write(b"1 2 3 4.5\n" * 500_000)
        process.stdin.flush()
        process.send_signal(number)
        assert process.wait(timeout=60) == -number
        assert process.stderr.read().endswith(f"error: stopped by {number.name}\n".encode())
    assert list(tmp_path.iterdir()) == []


def test_a_signal_survives_a_finalizer_and_its_repeat_spares_the_cleanup():
    script = """
import signal, time
from spartucker.cli.signals import stopping_on_signals

class Finalized:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

with stopping_on_signals():
    try:
        Finalized()
        for _ in range(3000):
            time.sleep(0.01)
        print("ran on", flush=True)
    finally:
        signal.raise_signal(signal.SIGTERM)
        print("cleaned up", flush=True)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("cleaned up\n", "error: stopped by SIGTERM\n")
    assert done.returncode == -signal.SIGTERM


def test_a_signal_that_interrupts_no_system_call_still_stops_a_blocked_read():
    script = """
import os, signal, threading
from spartucker.cli.signals import stopping_on_signals

with stopping_on_signals():
    threading.Timer(0.1, signal.raise_signal, [signal.SIGTERM]).start()
    os.read(os.pipe()[0], 1)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert done.returncode == -signal.SIGTERM
