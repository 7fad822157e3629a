"""What the scripts' command lines have in common."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from spartucker.errors import SpartuckerError

ROOT = Path(__file__).resolve().parents[1]
BUILD = Path("build")
DATA = ROOT.parent / "shared" / "data"  # other people's tensors, which the project does not hold


def parser_for(description: str | None) -> argparse.ArgumentParser:
    """Make a parser whose help keeps the layout of a module's docstring."""
    return argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def run(main: Callable[[], None]) -> None:
    """Call `main`, and turn a failure that the user can mend into a message and exit status 1."""
    try:
        main()
    except (SpartuckerError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def note(text: str) -> None:
    """Tell the user what is going on, apart from the results."""
    print(text, file=sys.stderr, flush=True)
