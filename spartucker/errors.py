"""The errors and warnings that a user is meant to read."""

from importlib import import_module
from types import ModuleType


class SpartuckerError(Exception):
    """A failure whose message gives the place, the cause and the way out."""


class OptionError(SpartuckerError, ValueError):
    """An option is out of range or contradicts another."""


class InputError(SpartuckerError, ValueError):
    """The input is not a tensor that can be read."""


class MissingInputError(InputError, FileNotFoundError):
    """The input does not exist."""


class BudgetError(SpartuckerError, MemoryError):
    """The job does not fit in the memory budget."""


class ToleranceError(SpartuckerError):
    """The tolerance cannot be met within the budget or the largest rank allowed."""


class StoreError(SpartuckerError):
    """A stored result is damaged, foreign or too new, or cannot be written."""


class ClusterError(SpartuckerError):
    """The Dask cluster cannot be reached, or cannot do the job."""


class MissingExtraError(SpartuckerError, ImportError):
    """An optional dependency is not installed."""


class SpartuckerWarning(UserWarning):
    """The job finished, but not quite as asked."""


def import_optional(module: str, purpose: str, requirement: str) -> ModuleType:
    """Import `module`, or say that `purpose` needs `requirement` and how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}: pip install '{requirement}'"
        ) from error


def explain(error: Exception) -> str:
    """Put any failure into one line."""
    if isinstance(error, SpartuckerError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the system ran out of memory; give a lower `memory`, so that more goes to scratch"
    if isinstance(error, OSError):
        cause = error.strerror or str(error)
        return f"{error.filename}: {cause}" if error.filename else cause
    return (
        f"unexpected {type(error).__name__}: {error}; this is a bug, "
        "and `python -X dev -m spartucker ...` shows where it is"
    )
