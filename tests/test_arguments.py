"""The memory guard keeps to the limits of containers and batch jobs."""

import psutil
import pytest

from dmdtorch import arguments
from dmdtorch.errors import InputError

V2 = ("memory.max", "memory.current")
V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes")
MACHINES = {
    "v2, limited by a parent": (
        "0::/job/step",
        {
            "job": (V2, 1000, 700, "inactive_file 40\nactive_file 10"),
            "job/step": (V2, "max", 5, ""),
        },
        350,
    ),
    "v2, in a container": ("0::/", {"": (V2, 500, 100, "anon 100")}, 400),
    "v1, the host's path in a container": (
        "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n0::/",
        {"memory": (V1, 900, 600, "inactive_file 1\ntotal_inactive_file 20")},
        320,
    ),
    "over its limit": ("0::/", {"": (V2, 500, 600, "")}, 0),
}


@pytest.mark.parametrize(("membership", "groups", "free"), MACHINES.values(), ids=MACHINES)
def test_the_tightest_control_group_decides(tmp_path, membership, groups, free):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(membership)
    for path, (names, *contents) in groups.items():
        folder = tmp_path / "sys/fs/cgroup" / path
        folder.mkdir(parents=True)
        for name, content in zip((*names, "memory.stat"), contents, strict=True):
            (folder / name).write_text(f"{content}\n" if content else "")
    assert arguments.free_memory(tmp_path) == free


def test_without_control_groups_the_machine_decides(tmp_path):
    assert 0 < arguments.free_memory(tmp_path) <= psutil.virtual_memory().total


def test_the_guard_names_what_is_free(monkeypatch):
    monkeypatch.setattr(arguments, "free_memory", lambda: 5e8)
    arguments.fits_in_memory("a table", 4e8)
    with pytest.raises(InputError, match=r"a table needs about 1.0 GB .* 0.5 GB is free"):
        arguments.fits_in_memory("a table", 1e9)
