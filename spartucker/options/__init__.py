"""The options of a job, declared and checked once for Python and the command line alike."""

from spartucker.options.method import METHODS, SELECTIONS, MethodOptions
from spartucker.options.read import ReadOptions
from spartucker.options.run import RunOptions

KINDS = (MethodOptions, ReadOptions, RunOptions)
SETTINGS = {name: setting for kind in KINDS for name, setting in kind.settings().items()}

__all__ = ["KINDS", "METHODS", "SELECTIONS", "SETTINGS"]
__all__ += ["MethodOptions", "ReadOptions", "RunOptions"]
