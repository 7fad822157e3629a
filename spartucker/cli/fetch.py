"""`spartucker fetch`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from spartucker.cli import output
from spartucker.cli.progress import shown_progress
from spartucker.errors import OptionError, SpartuckerError, explain
from spartucker.frostt.catalogue import Listing, RemoteFile, catalogue, look_up
from spartucker.sizes import format_size


def fetch(
    names: Annotated[
        list[str] | None, Argument(metavar="NAME", help="Tensors or data sets of the catalogue.")
    ] = None,
    folder: Annotated[
        str, Option("--output", "-o", metavar="DIR", help="The folder to download into.")
    ] = ".",
    mirror: Annotated[
        str | None,
        Option(metavar="URL", help="A server that holds FROSTT's files under the same paths."),
    ] = None,
    is_listing: Annotated[
        bool, Option("--list", help="Show the catalogue and download nothing.")
    ] = False,
) -> None:
    """Download FROSTT tensors and their labels.

    A tensor becomes NAME.tns.gz, with its labels in NAME.labels. A rerun resumes what is unfinished
    and skips what is there.

    \b
    Examples:
      spartucker fetch --list
      spartucker fetch nips uber-pickups -o frostt
    """
    if is_listing:
        return _say_catalogue(look_up(names) if names else catalogue())
    if not names:
        raise OptionError("give the name of a tensor; `spartucker fetch --list` shows them")
    is_complete = True
    for tensor, *side_files in [listing.files(mirror) for listing in look_up(names)]:
        if not _fetch_file(tensor, Path(folder)):
            is_complete = False
            continue
        for remote in side_files:
            is_complete &= _fetch_file(remote, Path(folder))
    if not is_complete:
        raise typer.Exit(1)


def _fetch_file(remote: RemoteFile, folder: Path) -> bool:
    from spartucker.frostt.download import download

    target = folder / remote.path
    if target.is_file():
        output.say(f"{target}  already there")
        return True
    try:
        with shown_progress(target.name) as progress:
            output.warn(*download(remote, folder, progress))
    except (SpartuckerError, OSError) as error:
        output.fail(explain(error))
        return False
    output.say(f"{target}  {format_size(target.stat().st_size)}")
    return True


def _say_catalogue(listings: list[Listing]) -> None:
    rows = [
        [
            listing.name,
            output.format_shape(listing.shape) if listing.shape else "?",
            f"{listing.nnz:,}" if listing.nnz else "?",
            format_size(listing.size) if listing.size else "?",
            "yes" if listing.labels else "no",
        ]
        for listing in listings
    ]
    output.say_table(["name", "shape", "nonzeros", "download", "labels"], rows, left=(0, 1, 4))
    output.say("From FROSTT (Smith et al. 2017). A ? is a figure that is not on record here.")
