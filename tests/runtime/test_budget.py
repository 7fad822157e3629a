import re

import pytest

from spartucker.errors import BudgetError, OptionError
from spartucker.options import RunOptions
from spartucker.runtime import budget
from spartucker.runtime.job import Job
from spartucker.sizes import parse_size


@pytest.fixture
def resident(monkeypatch):
    return lambda count: monkeypatch.setattr(budget, "resident", lambda: count)


def test_sizes():
    assert [parse_size(text) for text in ("512MB", "2 GiB", "1.5g")] == [512e6, 2**31, 1.5e9]
    with pytest.raises(OptionError, match="512MB"):
        parse_size("much")


@pytest.mark.parametrize("need", [400_000_000, 3_000_000_000])
@pytest.mark.parametrize("threads", [1, 2, 64])
def test_the_amount_in_a_refusal_is_enough(resident, need, threads):
    resident(180_000_000)
    with pytest.raises(BudgetError, match=r"raise `memory` \(now 512 MB\)") as refusal:
        Job(RunOptions(memory="512MB", threads=threads)).reserve(need, "this", "that")
    enough = re.search(r"about (.*?);", str(refusal.value))[1]
    with Job(RunOptions(memory=enough, threads=threads)) as job:
        assert job.room >= need


def test_many_threads_fit_a_small_budget(resident):
    resident(180_000_000)
    with Job(RunOptions(memory="300MB", threads=128)) as job:
        assert job.threads * job.workspace + job.room < 120_000_000


def test_a_budget_below_the_interpreter_is_refused(resident):
    resident(180_000_000)
    with pytest.raises(BudgetError, match="raise `memory` to"):
        budget.Budget("100MB", pytest.fail)


def test_a_caller_who_holds_more_than_the_budget_is_warned(resident):
    resident(5_000_000_000)
    heard = []
    assert 0 < budget.Budget("512MB", heard.append).available() < 512e6
    assert "only what the job adds" in heard[0]


@pytest.mark.parametrize(
    ("line", "folder", "names", "cache"),
    [
        ("0::/a/b", "a", ("max", "current"), "inactive_file"),
        ("4:memory:/a/b", "memory", ("limit_in_bytes", "usage_in_bytes"), "total_inactive_file"),
    ],
)
def test_container_limits_count_without_the_page_cache(tmp_path, line, folder, names, cache):
    group = tmp_path / "sys/fs/cgroup" / folder
    for path in (group, tmp_path / "proc/self"):
        path.mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:cpu:/\n{line}\n")
    for name, number in zip(names, (1000, 700), strict=True):
        (group / f"memory.{name}").write_text(f"{number}\n")
    (group / "memory.stat").write_text(f"anon 500\n{cache} 200\n")
    assert budget.container_room(tmp_path) == [500]
