"""Markdown tables, and pages with sections that a script rewrites."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from spartucker.errors import InputError


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """Lay out a table, without a final newline."""
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", "\\|") for cell in row) + " |"
        for row in [header, ["---"] * len(header), *rows]
    )


def fill(page: Path, sections: Mapping[str, str]) -> None:
    """Replace the text between `<!-- begin NAME -->` and `<!-- end NAME -->` for each name."""
    text = page.read_text(encoding="utf-8")
    for name, content in sections.items():
        found = re.search(f"<!-- begin {name} -->(.*?)<!-- end {name} -->", text, re.DOTALL)
        if not found:
            raise InputError(f"{page} has no <!-- begin {name} --> and <!-- end {name} --> lines")
        text = f"{text[: found.start(1)]}\n{content}\n{text[found.end(1) :]}"
    page.write_text(text, encoding="utf-8")


def section_names(page: Path) -> list[str]:
    """List the sections that `fill` can replace."""
    return re.findall(r"<!-- begin (\S+) -->", page.read_text(encoding="utf-8"))
