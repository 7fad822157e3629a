"""`spartucker compress`: its options."""

from typing import Annotated

import typer
from typer import Argument, Option

from spartucker.cli import arguments
from spartucker.cli.arguments import comma_list, one_or_each, read_options
from spartucker.options import METHODS, SELECTIONS, MethodOptions, RunOptions


def compress(
    inputs: Annotated[
        list[str],
        Argument(metavar="INPUT", help="Tensors, folders of tensors, or - for standard input."),
    ],
    rank: Annotated[
        str | None,
        Option(
            metavar="R[,R...]",
            help="The size of the core, in all modes or in each. 'full' leaves a mode as it is.",
        ),
    ] = None,
    tol: Annotated[
        str | None,
        Option(
            metavar="E[,E...]",
            help="The relative error to meet, in all or for each mode. 0 leaves a mode as it is.",
        ),
    ] = None,
    output: Annotated[
        str | None,
        Option(
            "--output",
            "-o",
            metavar="OUT",
            help="The result, or the folder for a batch. Default: NAME.zarr, here.",
        ),
    ] = None,
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help=f"{', '.join(METHODS)}. "
            "Default: sp-sthosvd for a sparse input with --rank, else r-sthosvd.",
        ),
    ] = None,
    oversample: Annotated[
        int, Option(metavar="P", help="Columns of a sketch beyond the rank.")
    ] = MethodOptions.oversample,
    power_iters: Annotated[
        int, Option(metavar="Q", help="Power iterations on each sketch.")
    ] = MethodOptions.power_iters,
    refit: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Least-squares sweeps over the factors of sp-* methods. "
            "Default: 2, or 10 for sp-hooi.",
        ),
    ] = None,
    sweeps: Annotated[
        int | None, Option(metavar="N", help="The most sweeps of HOOI. Default: to convergence.")
    ] = None,
    select: Annotated[
        str, Option(metavar="NAME", help=f"How sp-* methods pick slices: {', '.join(SELECTIONS)}.")
    ] = MethodOptions.select,
    order: Annotated[
        str | None,
        Option(metavar="M,M,...", help="The order of the modes, such as 3,1,2. Default: by size."),
    ] = None,
    seed: arguments.Seed = MethodOptions.seed,
    block_size: Annotated[
        int, Option(metavar="N", help="Columns that --tol adds to a basis at a time.")
    ] = MethodOptions.block_size,
    max_rank: Annotated[
        int | None, Option(metavar="R", help="The largest rank that --tol may reach.")
    ] = None,
    shape: arguments.Shape = None,
    index_base: arguments.IndexBase = None,
    modes: arguments.Modes = None,
    value: arguments.Value = None,
    labels: arguments.Labels = None,
    compact: arguments.Compact = False,
    memory: arguments.Memory = None,
    threads: arguments.Threads = None,
    scratch: arguments.Scratch = None,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Run on this Dask cluster; 'local' starts one."),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace an existing result.")] = False,
    as_json: arguments.Json = False,
) -> None:
    """Compress tensors into Tucker form, and store each as Zarr.

    Give either --rank or --tol. Several inputs, or a folder, make a batch: a failure does not stop
    it, and a rerun skips the results that are up to date.

    \b
    Examples:
      spartucker compress enron.tns.gz --rank 10 --memory 512MB -o enron.zarr
      spartucker compress flights.csv --modes date,dest,carrier --rank 10,10,full
      spartucker compress faces.npy --tol 0.1
      spartucker compress tensors/ --rank 20 -o results/
    """
    options = MethodOptions(
        rank=one_or_each("--rank", rank, _rank, "whole numbers or 'full', such as 10 or 5,5,full"),
        tol=one_or_each("--tol", tol, float, "relative errors, such as 0.1 or 0.05,0.05,0"),
        method=method,
        oversample=oversample,
        power_iters=power_iters,
        refit=refit,
        sweeps=sweeps,
        select=select,
        order=comma_list("--order", order, _mode, "modes that count from 1, such as 3,1,2"),
        seed=seed,
        block_size=block_size,
        max_rank=max_rank,
    )
    read = read_options(shape, index_base, modes, value, labels)
    run = RunOptions(memory=memory, threads=threads, scratch=scratch, scheduler=scheduler)

    from spartucker.cli.batch import Request, compress_all

    if not compress_all(inputs, output, Request(read, options, compact, run, force, as_json)):
        raise typer.Exit(1)


def _rank(text: str) -> int | None:
    return None if text.lower() == "full" else int(text)


def _mode(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text) - 1
