"""The command line: one module for each command, arguments in and text out.

A command imports what it computes with inside its function, so that `--help` and wrong usage are
answered before NumPy, Numba or Zarr load.
"""

from spartucker.cli.app import main

__all__ = ["main"]
