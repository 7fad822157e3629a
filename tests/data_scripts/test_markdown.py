import pytest

from data_scripts.markdown import fill, section_names, table
from spartucker.errors import InputError


def test_filling_replaces_only_the_named_section(tmp_path):
    page = tmp_path / "page.md"
    other = "\n<!-- begin b -->\nkept\n<!-- end b -->\n"
    page.write_text(f"top\n<!-- begin a -->\nold\n<!-- end a -->{other}")
    fill(page, {"a": table(["x"], [["1|2"]])})
    new = "| x |\n| --- |\n| 1\\|2 |"
    assert page.read_text() == f"top\n<!-- begin a -->\n{new}\n<!-- end a -->{other}"
    assert section_names(page) == ["a", "b"]
    with pytest.raises(InputError, match="begin c"):
        fill(page, {"c": ""})
