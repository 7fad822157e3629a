"""`spartucker warm`."""

import pkgutil
from importlib import import_module

from spartucker.cli import output
from spartucker.errors import SpartuckerError


def warm() -> None:
    """Compile all kernels ahead of the first run, as when building an image.

    Later runs use them even where they cannot write, if the processor is of the same kind.

    \b
    Example:
      spartucker warm
    """
    import spartucker_kernels
    from spartucker_kernels.compiler import cache_folders

    for module in pkgutil.walk_packages(spartucker_kernels.__path__, "spartucker_kernels."):
        import_module(module.name)
    folders = cache_folders(lambda: output.note("compiling kernels"))
    if None in folders:
        raise SpartuckerError(
            "no folder for the kernels can be written; run this as the user who installed "
            "spartucker, or set NUMBA_CACHE_DIR here and in later runs"
        )
    print(f"the kernels are in {', '.join(sorted(map(str, folders)))}")
