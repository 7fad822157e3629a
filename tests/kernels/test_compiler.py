import os
import subprocess
import sys

PROGRAM = """
import sys
import numpy as np
from spartucker_kernels.compiler import load_kernels
from spartucker_kernels.values import narrowest_bytes

load_kernels(lambda: print("compiling"), [narrowest_bytes])
print(narrowest_bytes(np.array([1.0, 300.0])), "numba.np.linalg" in sys.modules)
"""


def run(cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    return subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True)


def test_only_the_first_run_compiles_and_imports_the_compiler(tmp_path):
    assert run(tmp_path).split() == ["compiling", "2", "True"]
    assert run(tmp_path).split() == ["2", "False"]


def test_a_damaged_cache_is_compiled_over(tmp_path):
    run(tmp_path)
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert run(tmp_path).split()[:2] == ["compiling", "2"]
    assert run(tmp_path).split()[0] == "2"
