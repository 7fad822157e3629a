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
    """Tabulate error and size against rank, to help choose one.

    \b
    Example:
      spartucker ranks flights.tns --max-rank 20 --plot ranks.png
    """
    read, run = ReadOptions.among(given), RunOptions.among(given)
    options = MethodOptions.among(given | {"rank": whole("max_rank", max_rank, 1)})
    if figure is not None:
        check_figure(figure)

    from spartucker.api.engine import survey_ranks

    with output.failure_as_json([source], as_json), shown_job(source, run) as job:
        survey = survey_ranks(source, read, job, max_rank=max_rank, seed=options.seed)
    if as_json:
        _say_json(source, survey, list(job.warnings))
    else:
        _say_table(source, survey)
    if figure is not None:
        from spartucker.plots.survey import plot_survey

        plot_survey(survey, figure, title=PurePath(source).name)


def _say_json(source: str, survey: "RankSurvey", warnings: list[str]) -> None:
    rows = [
        row._asdict() | {"stored_bytes": model_bytes(survey.shape, row.rank)} for row in survey.rows
    ]
    output.say_json({"input": source, **survey._asdict(), "rows": rows, "warnings": warnings})


def _say_table(source: str, survey: "RankSurvey") -> None:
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
