"""Where to compute."""

import os
from dataclasses import dataclass
from typing import Any

from spartucker.errors import OptionError
from spartucker.options.settings import Options, count, option
from spartucker.sizes import parse_size


@dataclass(frozen=True)
class RunOptions(Options):
    """Where to compute. None of these changes the result."""

    memory: int | str | None = option(
        None,
        "SIZE",
        "Cap on the peak memory of the whole process, such as 2GB. "
        "Default: the job may add half of what is free.",
        lambda name, size: parse_size(size, name),
    )
    threads: int | None = count(None, "N", "Default: one for each usable core.", least=1)
    scratch: str | os.PathLike[str] | None = option(
        None, "DIR", "The folder for what does not fit in memory. Default: the temporary folder."
    )
    scheduler: str | None = option(None, "ADDRESS", "Run on this Dask cluster; 'local' starts one.")
    client: Any = option(None, "CLIENT", "A distributed.Client, in place of `scheduler`.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scheduler is not None and self.client is not None:
            raise OptionError("give either a scheduler address or a client, not both")
