"""`spartucker ranks`."""

from pathlib import PurePath
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from spartucker.cli import arguments, output
from spartucker.cli.progress import shown_job
from spartucker.options import MethodOptions, ReadOptions, RunOptions
from spartucker.options.settings import whole
from spartucker.plots.canvas import check_figure
from spartucker.sizes import format_size, model_bytes

if TYPE_CHECKING:
    from spartucker.algorithms.survey import RankSurvey
    from spartucker.api.compress_to_target import Point


@arguments.taking("seed", *arguments.READING, "compact", *arguments.RUNNING)
def ranks(
    source: Annotated[str, Argument(metavar="INPUT", help="A tensor, or - for standard input.")],
    max_rank: Annotated[int, Option(metavar="R", help="The largest rank in the table.")] = 32,
    figure: Annotated[
        str | None,
        Option("--plot", metavar="FIGURE", help="Draw curve and spectra to a .png, .svg or .pdf."),
    ] = None,
    as_json: arguments.Json = False,
    **given: Any,
) -> None:
    """Tabulate error against rank, and against bytes up to the exact copy, to help choose.

    \b
    Example:
      spartucker ranks flights.tns --max-rank 20 --plot ranks.png
    """
    read, run = ReadOptions.among(given), RunOptions.among(given)
    options = MethodOptions.among(given | {"rank": whole("max_rank", max_rank, 1)})
    if figure is not None:
        check_figure(figure)

    from spartucker.api.compress_to_target import survey_sizes
    from spartucker.api.engine import survey_ranks
    from spartucker.api.inputs import open_tensor
    from spartucker.api.origin import is_stream, recording
    from spartucker.files.locations import size_of
    from spartucker.readers.wanted import Wanted

    with output.failure_as_json([source], as_json), shown_job(source, run) as job:
        with recording(source, read, MethodOptions()) as origin:
            tensor = open_tensor(source, read, job, wanted=Wanted(is_exact=True))
            made_from = origin()
        survey = survey_ranks(tensor, max_rank, options.seed)
        sizes = survey_sizes(
            tensor, read, MethodOptions(seed=options.seed, max_rank=max_rank), made_from
        )
    input_bytes = None if is_stream(source) else size_of(source)
    if as_json:
        rows = [
            row._asdict() | {"stored_bytes": model_bytes(survey.shape, row.rank)}
            for row in survey.rows
        ]
        facts = {
            "rows": rows,
            "sizes": [each._asdict() for each in sizes],
            "input_bytes": input_bytes,
        }
        output.say_json({"input": source, **survey._asdict(), **facts, "warnings": job.warnings})
    else:
        _say_ranks(source, survey)
        _say_sizes(sizes, input_bytes)
    if figure is not None:
        from spartucker.plots.survey import plot_survey

        curve = [(each.stored_bytes, each.relative_error) for each in sizes]
        plot_survey(survey, curve, input_bytes, figure, title=PurePath(source).name)


def _say_sizes(sizes: "list[Point]", input_bytes: int | None) -> None:
    rows = [
        [
            format_size(size).replace(" ", ""),
            output.format_error(error, is_bound=False),
            "the exact copy" if exact else "a model, and entries" if has_model else "entries",
            output.format_share(size, input_bytes),
        ]
        for size, error, has_model, exact in sizes
    ]
    output.say()
    output.say_table(["--size", "relative error", "made of", "of input"], rows, left=(1, 2))
    own = f" The input takes {format_size(input_bytes)}." if input_bytes else ""
    output.say(f"These errors are estimates.{own}")


def _say_ranks(source: str, survey: "RankSurvey") -> None:
    output.say(f"{source}: {output.format_shape(survey.shape)}, {survey.nnz:,} nonzeros")
    rows = [
        [
            ",".join(map(str, row.rank)),
            output.format_error(row.relative_error, is_bound=False),
            "exact" if row.exact else "estimate",
            format_size(model_bytes(survey.shape, row.rank)),
        ]
        for row in survey.rows
    ]
    output.say_table(["rank", "relative error", "which is", "stored size"], rows, left=(0, 1, 2))
    output.say(
        f"Errors are for --method {survey.method}. Sizes are estimates, before Zarr's compression."
    )
    if survey.little_structure:
        output.say(
            "This tensor has little low-rank structure: the error stays high at these ranks."
        )
