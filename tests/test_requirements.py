import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def allows(name, version, system="linux", machine="x86_64"):
    platform = {"sys_platform": system, "platform_machine": machine}
    return all(
        version in each.specifier
        for each in map(Requirement, PROJECT["dependencies"])
        if each.name == name and (each.marker is None or each.marker.evaluate(platform))
    )


@pytest.mark.parametrize(
    ("name", "version"),
    [("fsspec", "2024.10"), ("google-crc32c", "1.5"), ("psutil", "5.9.3"), ("filelock", "3.13")],
)
def test_versions_that_do_not_work_are_ruled_out(name, version):
    assert not allows(name, version)


def test_only_intel_macs_are_held_to_a_numba_with_wheels_for_them():
    assert allows("numba", "0.62.1", "darwin") and not allows("numba", "0.63", "darwin")
    assert allows("numba", "0.63", "darwin", "arm64") and allows("numba", "0.63")
