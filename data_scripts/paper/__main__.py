"""Rerun the paper's tables and figures, and set them beside the published ones.

    python -m data_scripts.paper                           all for which data is at hand
    python -m data_scripts.paper -o docs hilbert-time      one section of docs/paper.md

Writes paper.md and images/ to the output folder.
"""

import shutil
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from data_scripts.command import BUILD, DATA, ROOT, note, parser_for, run
from data_scripts.markdown import fill, section_names
from data_scripts.paper import on_faces, on_hilbert, on_sparse
from spartucker.errors import MissingInputError, SpartuckerWarning
from spartucker.options.settings import one_of


def experiments(
    images: Path, data: Path, frostt: dict[str, Path | None]
) -> dict[str, Callable[[], str]]:
    """Give the experiment behind each section of the page, where its data is at hand."""
    found: dict[str, Callable[[], str]] = {
        "hilbert-error": partial(on_hilbert.fixed_rank, images),
        "hilbert-time": on_hilbert.runtime,
        "hilbert-adaptive": on_hilbert.adaptive_ranks,
        "synthetic": partial(on_sparse.synthetic_errors, images),
    }
    try:
        faces = on_faces.load_faces(data)
        found["faces-pixels"] = partial(on_faces.pixels_only, faces, images)
        found["faces-ranks"] = partial(on_faces.people_and_pixels, faces, images)
        found["faces-adaptive"] = partial(on_faces.adaptive_ranks, faces)
    except FileNotFoundError:
        note(f"leaving out the faces: {data} has no olivetti.npy; give --data")
    for name, source in frostt.items():
        if source is None:
            note(f"leaving out {name}: give FROSTT's file with --{name}")
        elif not source.exists():
            raise MissingInputError(f"{source} does not exist")
        else:
            found[name] = partial(on_sparse.frostt_table, name, source)
    return found


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("sections", nargs="*", help="default: all")
    parser.add_argument("-o", "--output", type=Path, default=BUILD / "paper", help="a folder")
    parser.add_argument("--data", type=Path, default=DATA, help="holds olivetti.npy")
    parser.add_argument("--nell2", type=Path, help="FROSTT's nell-2.tns.gz")
    parser.add_argument("--enron", type=Path, help="FROSTT's enron.tns.gz")
    arguments = parser.parse_args()
    frostt = {"nell2": arguments.nell2, "enron": arguments.enron}
    found = experiments(arguments.output / "images", arguments.data, frostt)
    for name in arguments.sections:
        one_of("a section", name, list(found))

    page, template = arguments.output / "paper.md", ROOT / "docs" / "paper.md"
    if not page.exists():
        # A section that is not rerun must not pass for a result of this run.
        page.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(template, page)
        fill(page, dict.fromkeys(section_names(page), "Not run."))
    # The experiments go past the numerical rank on purpose.
    warnings.simplefilter("ignore", SpartuckerWarning)
    for name in arguments.sections or found:
        note(f"running {name}")
        fill(page, {name: found[name]()})
    print(page)


if __name__ == "__main__":
    run(main)
