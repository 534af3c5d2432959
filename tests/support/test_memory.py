import ctypes
import os
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from torch_coredpp.support import memory

GB = 10**9
JOB = "/sys/fs/cgroup/slurm/job_7"
OLD_JOB = "/sys/fs/cgroup/memory/slurm/job_7"


@pytest.fixture
def files(monkeypatch):
    """All the files of a machine with 64 GB."""
    contents = {}

    def read_text(path):
        if path.as_posix() not in contents:
            raise FileNotFoundError(path)
        return contents[path.as_posix()]

    sizes = {"SC_PAGE_SIZE": 1000, "SC_PHYS_PAGES": 64_000_000}
    monkeypatch.setattr(Path, "read_text", read_text)
    monkeypatch.setattr(os, "sysconf", sizes.get, raising=False)
    return contents


def assert_limit(limit):
    memory.require_memory(limit, torch.device("cpu"), "This", "")
    with pytest.raises(MemoryError):
        memory.require_memory(limit + 1, torch.device("cpu"), "This", "")


@pytest.mark.parametrize(
    ("groups", "limits", "expected"),
    [
        (None, {}, 64),
        (None, {"/sys/fs/cgroup/memory.max": 2 * GB}, 2),
        ("garbled", {"/sys/fs/cgroup/memory/memory.limit_in_bytes": 2 * GB}, 2),
        ("0::/slurm/job_7/a", {f"{JOB}/a/memory.max": "max", f"{JOB}/memory.max": 3 * GB}, 3),
        ("0::/slurm/job_7/a", {f"{JOB}/a/memory.max": 5 * GB, f"{JOB}/memory.max": 4 * GB}, 4),
        ("0::/slurm/job_8", {f"{JOB}/memory.max": 3 * GB}, 64),
        ("5:cpu:/\n4:memory:/slurm/job_7/a\n0::/", {f"{OLD_JOB}/memory.limit_in_bytes": GB}, 1),
    ],
)
def test_the_least_limit_on_the_process_or_an_ancestor_counts(files, groups, limits, expected):
    files.update({path: f"{limit}\n" for path, limit in limits.items()})
    if groups is not None:
        files["/proc/self/cgroup"] = groups
    assert_limit(expected * GB)


def test_without_sysconf_windows_is_asked_and_then_psutil(files, monkeypatch):
    def global_memory_status(status):
        status[1] = 8 * GB
        return status[0] == ctypes.sizeof(status) == 64

    monkeypatch.delattr(os, "sysconf")
    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=global_memory_status))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert_limit(8 * GB)
    monkeypatch.delattr(ctypes, "windll")
    psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=6 * GB))
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    assert_limit(6 * GB)
    monkeypatch.setitem(sys.modules, "psutil", None)
    assert_limit(256 << 30)


def test_the_driver_is_seldom_asked_and_what_torch_takes_is_seen_at_once(monkeypatch):
    driver = mock.Mock(return_value=(6 * GB, 16 * GB))
    allocated = {"current": GB}
    statistics = {"allocated_bytes": {"all": allocated}}
    clock = mock.Mock(return_value=100.0)
    monkeypatch.setattr(torch.cuda, "mem_get_info", driver)
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 2 * GB)
    monkeypatch.setattr(torch.cuda, "memory_stats_as_nested_dict", lambda device: statistics)
    monkeypatch.setattr(memory, "time", SimpleNamespace(monotonic=clock))
    monkeypatch.setattr(memory, "_capacities", {})
    device = torch.device("cuda", 0)

    assert memory.free_memory(device) == 7 * GB
    allocated["current"] = 5 * GB
    assert {memory.free_memory(device) for _ in range(50)} == {3 * GB}
    assert driver.call_count == 1

    # Another program takes 2 GB.
    driver.return_value = (4 * GB, 16 * GB)
    clock.return_value = 102.0
    assert memory.free_memory(device) == GB
