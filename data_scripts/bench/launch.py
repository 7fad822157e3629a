"""Run a command, and write its time, peak resident size and exit status to a file as JSON.

    python -I -S launch.py REPORT SECONDS BYTES COMMAND...        (a cap of 0 is no cap)

A child's ru_maxrss starts from the size of the process that forked it. This one stays at a few
megabytes, so the figure is the command's own.
"""

import json
import os
import resource
import signal
import sys
import time
from pathlib import Path


def main(report: str, seconds: str, memory: str, *command: str) -> None:
    start = time.perf_counter()
    child = os.fork()
    if not child:
        if int(memory):
            resource.setrlimit(resource.RLIMIT_AS, (int(memory), int(memory)))
        signal.alarm(int(seconds))  # It outlives exec, and its default action ends the process.
        os.execvp(command[0], command)
    _, status, usage = os.wait4(child, 0)
    figures = {
        "seconds": time.perf_counter() - start,
        "peak_bytes": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024),
        "status": os.waitstatus_to_exitcode(status),
    }
    Path(report).write_text(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
