"""A process that replaces a result again and again, for tests that kill it or race with it.

Usage: rewriter.py TARGET exchange|renames. Each line of input is an order: "kill SECONDS" starts
a writer and kills it after that time, and "write SEED COUNT" writes.
"""

import itertools
import os
import signal
import sys
import time

from spartucker.files import atomic
from spartucker.store import write_result
from stored_samples import sample_result


def write(target, seed):
    write_result(sample_result(dense=True, seed=seed), target, force=True)


def kill_a_writer(target, seconds):
    if not (writer := os.fork()):
        try:
            for seed in itertools.count(1):
                write(target, seed)
        finally:
            os._exit(1)
    time.sleep(seconds)
    os.kill(writer, signal.SIGKILL)
    assert os.WIFSIGNALED(os.waitpid(writer, 0)[1])


def main(target, swap):
    if swap == "renames":
        atomic.exchange = lambda *paths: False
    write(target, 0)
    print("done", flush=True)
    for order, *numbers in map(str.split, sys.stdin):
        if order == "kill":
            kill_a_writer(target, float(numbers[0]))
        else:
            for _ in range(int(numbers[1])):
                write(target, int(numbers[0]))
        print("done", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
