"""Time spartucker beside its peers, as whole processes in alternating runs.

    python -m data_scripts.bench                           a quick look
    python -m data_scripts.bench --size full               what the targets apply to
    python -m data_scripts.bench --size full 'size-*' 'memory-nell2-10x*'

Writes SIZE.json and SIZE.md. A run replaces the rows that it measures in them and keeps
the others. The exit status is 1 if spartucker itself fails in a row.
"""

import json
import os
import sys
from pathlib import Path

import psutil

from data_scripts.bench import page, picture, report
from data_scripts.bench.inputs import Workspace
from data_scripts.bench.measure import Caps
from data_scripts.bench.rows import ROWS
from data_scripts.bench.runner import choose, run_rounds
from data_scripts.command import BUILD, DATA, parser_for, run
from data_scripts.markdown import fill
from spartucker.files.atomic import replacing_file
from spartucker.options.settings import whole
from spartucker.sizes import parse_size

SIZES = {"tiny": 0.001, "quick": 0.05, "full": 1.0}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("rows", nargs="*", help="names or patterns; default: all the usual rows")
    parser.add_argument("--list", action="store_true", help="show the rows and stop")
    parser.add_argument("--size", choices=SIZES, default="quick")
    parser.add_argument("--rounds", type=int, default=3, help="0 only redraws the report")
    parser.add_argument("--cache", type=Path, default=BUILD / "data", help="for inputs and scratch")
    parser.add_argument("--data", type=Path, default=DATA, help="holds real/NAME.tns.gz")
    parser.add_argument("-o", "--output", type=Path, default=BUILD / "bench", help="a folder")
    parser.add_argument("--page", type=Path, help="a docs page whose tables and picture to replace")
    parser.add_argument("--peer-seconds", type=int, help="default: 300 at full size, else 60")
    parser.add_argument("--peer-memory", help="default: three quarters of what is available")
    arguments = parser.parse_args()
    if arguments.list:
        for row in ROWS:
            print(f"{row.name:34}{row.runs_at:11}{row.title}  {row.column}")
        return

    # Where they are set, they hold BLAS to the kernels of an older processor.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
    scale = SIZES[arguments.size]
    chosen = choose(arguments.rows, full=scale == 1)
    rounds = whole("rounds", arguments.rounds, 0)
    caps = Caps(
        whole("peer seconds", arguments.peer_seconds or (300 if scale == 1 else 60), 1),
        parse_size(arguments.peer_memory or psutil.virtual_memory().available * 3 // 4),
    )
    for folder in (arguments.cache, arguments.output):
        folder.mkdir(parents=True, exist_ok=True)
    workspace = Workspace(arguments.cache.resolve(), arguments.data.resolve(), scale)

    record = arguments.output / f"{arguments.size}.json"
    results = json.loads(record.read_text()) if record.exists() else {}
    failed = False
    for row, runs in run_rounds(chosen, rounds, workspace, caps):
        results[row.name] = runs
        failed |= "failure" in runs[-1] and row.program in ("compress", "decompress")
        with replacing_file(record, True) as temporary:
            temporary.write_text(json.dumps(results, indent=1))
    text = report.verdicts(results, judged=scale == 1) + "\n"
    print(text, end="")
    record.with_suffix(".md").write_text(text, encoding="utf-8")
    if arguments.page:
        fill(arguments.page, page.sections(results))
        picture.draw(results, arguments.page.parent / "images" / "error-against-bytes.png")
    sys.exit(int(failed))


if __name__ == "__main__":
    run(main)
