import json
import re
import shlex

import pytest

from spartucker.cli.app import run


class Info(dict):
    """What `info --json` prints."""

    @property
    def reading(self):
        assert "error" not in self, self["error"]
        return self["shape"], self["nnz"], pytest.approx(self["sum"])

    @property
    def messages(self):
        return [self["error"]] if "error" in self else self["warnings"]

    @property
    def suggestion(self):
        """The options that a message offers."""
        (options,) = re.findall(r"for example with (--.*)", "\n".join(self.messages))
        return options


@pytest.fixture
def info(tmp_path, capsys):
    """Run `info` on a path, or on text or bytes as the content of a file."""

    def info(source, options=""):
        if isinstance(source, str | bytes):
            content, source = source, tmp_path / "input"
            source.write_bytes(content.encode() if isinstance(content, str) else content)
        status = run(["info", str(source), "--json", *shlex.split(options)])
        record = Info(json.loads(capsys.readouterr().out))
        assert bool(status) == ("error" in record)
        return record

    return info
