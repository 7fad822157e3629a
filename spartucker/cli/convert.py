"""`spartucker convert`."""

import re
from contextlib import ExitStack
from typing import Annotated

from typer import Argument, Option

from spartucker.cli import arguments, output
from spartucker.cli.progress import shown_job
from spartucker.errors import OptionError
from spartucker.options import ReadOptions, RunOptions
from spartucker.runtime.sizes import format_size

_TEXT_ENDING = re.compile(r"\.tns(\.gz)?$", re.IGNORECASE)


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
    shape: arguments.Shape = None,
    index_base: arguments.IndexBase = None,
    modes: arguments.Modes = None,
    value: arguments.Value = None,
    labels: arguments.Labels = None,
    compact: arguments.Compact = False,
    memory: arguments.Memory = None,
    threads: arguments.Threads = None,
    scratch: arguments.Scratch = None,
    force: Annotated[bool, Option("--force", help="Replace an existing output.")] = False,
) -> None:
    """Rewrite a tensor, or hand a result to another tool.

    A tensor comes out sorted and without duplicates. Later runs read its Zarr form without parsing.

    \b
    Examples:
      spartucker convert enron.tns.gz enron-sorted.zarr
      spartucker convert flights.csv flights.tns --modes date,dest,carrier
      spartucker convert flights.zarr flights.mat
    """
    read = arguments.read_options(shape, index_base, modes, value, labels)
    run = RunOptions(memory=memory, threads=threads, scratch=scratch)

    from spartucker.cli.paths import check_apart
    from spartucker.formats.locations import size_of
    from spartucker.formats.store import kind_of

    check_apart(source, target)
    if kind_of(source) == "result":
        if read != ReadOptions() or compact:
            raise OptionError(f"{source} is a result; leave out the options for reading a tensor")
        _export_result(source, target, force)
    elif target.lower().rstrip("/").endswith(".zarr"):
        _convert_to_store(source, target, read, run, compact, force)
    elif _TEXT_ENDING.search(target):
        _convert_to_text(source, target, read, run, compact, force)
    else:
        if source != "-":
            size_of(source)  # A misspelled result is reported as missing, not as a tensor.
        raise OptionError(f"{target}: a tensor converts to a name ending in .zarr, .tns or .tns.gz")
    output.say(f"{source} -> {target} ({format_size(size_of(target))})")


def _export_result(source: str, target: str, force: bool) -> None:
    from spartucker.formats.handover import export
    from spartucker.formats.store import read_result

    export(read_result(source), target, force=force)


def _convert_to_store(
    source: str, target: str, read: ReadOptions, run: RunOptions, compact: bool, force: bool
) -> None:
    from spartucker.engine import open_tensor
    from spartucker.formats.store import check_target, write_tensor

    check_target(target, force, "tensor")
    with shown_job(source, run) as job:
        tensor = open_tensor(source, read, job, compact=compact)
        job.phase("saving")
        write_tensor(tensor.entries(), tensor.description, tensor.nnz, target, force=force)


def _convert_to_text(
    source: str, target: str, read: ReadOptions, run: RunOptions, compact: bool, force: bool
) -> None:
    """Text has no place for labels, so they go into NAME.labels beside it."""
    from spartucker.cli.origin import canonical
    from spartucker.engine import open_tensor
    from spartucker.formats.atomic import check_file
    from spartucker.formats.map_files import check_labels_target, staged_labels
    from spartucker.formats.text.writer import write_tns

    folder = _TEXT_ENDING.sub(".labels", target)
    is_labelled = read.labels is not None and canonical(str(read.labels)) == canonical(folder)
    if is_labelled and compact:
        raise OptionError(f"the new labels would overwrite {folder}; choose another output")
    check_file(target, force)
    if not is_labelled and (compact or read.labels or read.modes):
        check_labels_target(folder, force)
    with shown_job(source, run) as job, ExitStack() as stack:
        tensor = open_tensor(source, read, job, compact=compact)
        job.phase("saving")
        needs_labels = tensor.description.labels is not None and not is_labelled
        if needs_labels:
            stack.enter_context(staged_labels(tensor.description, folder, force))
        write_tns(tensor.entries(), target, shape=tensor.shape, force=force)
    if needs_labels:
        output.say(f"{source} -> {folder} (the labels; --labels reads them)")
