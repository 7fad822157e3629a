"""`spartucker convert`."""

import re
from contextlib import ExitStack
from typing import Annotated, Any

from typer import Argument

from spartucker.cli import arguments, output
from spartucker.cli.progress import shown_job
from spartucker.errors import OptionError
from spartucker.options import ReadOptions, RunOptions
from spartucker.sizes import format_size

_TEXT_ENDING = re.compile(r"\.tns(\.gz)?$", re.IGNORECASE)


@arguments.taking(*ReadOptions.settings(), *arguments.RUNNING)
def convert(
    source: Annotated[
        str, Argument(metavar="INPUT", help="A tensor, a result, or - for standard input.")
    ],
    target: Annotated[
        str,
        Argument(
            metavar="OUTPUT",
            help="For a tensor: .zarr, .tns or .tns.gz. For a result: .npz, .mat or a folder.",
        ),
    ],
    force: arguments.Force = False,
    **given: Any,
) -> None:
    """Rewrite a tensor, or hand a result to another tool.

    A tensor comes out sorted and without duplicates. Later runs read its Zarr form without parsing.

    \b
    Examples:
      spartucker convert enron.tns.gz enron-sorted.zarr
      spartucker convert flights.csv flights.tns --modes date,dest,carrier
      spartucker convert flights.zarr flights.mat
    """
    read, run = ReadOptions.among(given), RunOptions.among(given)

    from spartucker.api.paths import check_apart
    from spartucker.files.locations import size_of
    from spartucker.store import kind_of

    check_apart(source, target)
    if kind_of(source) == "result":
        if read != ReadOptions():
            raise OptionError(f"{source} is a result; leave out the options for reading a tensor")
        from spartucker.api.functions import load
        from spartucker.store.exports.handover import export

        export(load(source), target, force=force)
    elif target.lower().rstrip("/").endswith(".zarr"):
        _convert_to_store(source, target, read, run, force)
    elif _TEXT_ENDING.search(target):
        _convert_to_text(source, target, read, run, force)
    else:
        if source != "-":
            size_of(source)  # A misspelled result is reported as missing, not as a tensor.
        raise OptionError(f"{target}: a tensor converts to a name ending in .zarr, .tns or .tns.gz")
    output.say(f"{source} -> {target} ({format_size(size_of(target))})")


def _convert_to_store(
    source: str, target: str, read: ReadOptions, run: RunOptions, force: bool
) -> None:
    from spartucker.api.inputs import open_tensor
    from spartucker.store import check_target, write_tensor

    check_target(target, force, "tensor")
    with shown_job(source, run) as job:
        given = open_tensor(source, read, job)
        job.phase("saving")
        tensor = given.tensor
        write_tensor(tensor.entries(), given.description, tensor.moments.nnz, target, force=force)


def _convert_to_text(
    source: str, target: str, read: ReadOptions, run: RunOptions, force: bool
) -> None:
    """Text has no place for labels, so they go into NAME.labels beside it."""
    from spartucker.api.inputs import open_tensor
    from spartucker.api.origin import canonical
    from spartucker.files.atomic import check_file
    from spartucker.store.exports.map_files import check_labels_target, staged_labels
    from spartucker.store.exports.text import write_tns

    folder = _TEXT_ENDING.sub(".labels", target)
    is_labelled = read.labels is not None and canonical(str(read.labels)) == canonical(folder)
    if is_labelled and read.compact:
        raise OptionError(f"the new labels would overwrite {folder}; choose another output")
    check_file(target, force)
    if not is_labelled and (read.compact or read.labels or read.modes):
        check_labels_target(folder, force)
    with shown_job(source, run) as job, ExitStack() as stack:
        given = open_tensor(source, read, job)
        job.phase("saving")
        needs_labels = given.description.labels is not None and not is_labelled
        if needs_labels:
            stack.enter_context(staged_labels(given.description, folder, force))
        write_tns(given.tensor.entries(), target, shape=given.tensor.shape, force=force)
    if needs_labels:
        output.say(f"{source} -> {folder} (the labels; --labels reads them)")
