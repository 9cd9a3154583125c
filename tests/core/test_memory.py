"""The memory that is free, from stand-ins for the files that Linux and the other systems give."""

import sys
from types import SimpleNamespace

import psutil
import pytest

from sweeprig.core import SweeprigError, memory

GB = 10**9
V2 = "1 0 0:1 {root} {top} rw - cgroup2 cgroup2 rw"
V1 = "1 0 0:1 {root} {top} rw - cgroup cgroup rw,memory"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A function that writes the files of a machine with 20 of 32 GB available, and 1.024 GB of free swap."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "self")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=20 * GB, total=32 * GB))
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=GB))
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="linux"))

    def write(group="", mount="", root="/", **files):
        files = {f"groups/{name}": text for name, text in files.items()}
        mounts = mount.format(root=root, top=tmp_path / "groups")
        files |= {"meminfo": "SwapFree: 1000000 kB", "self/cgroup": group, "self/mountinfo": mounts}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))

    return write


V2_FILES = {"memory.current": 3 * GB, "memory.stat": f"anon {GB}\nactive_file {GB}\ninactive_file {GB}"}
NO_SWAP = {"memory.swap.max": 0, "memory.swap.current": 0}
NESTED = {"a/b/memory.max": "max", "a/b/memory.current": 0, "a/memory.max": 2 * GB, "a/memory.current": GB}
V1_FILES = {"memory.limit_in_bytes": 4 * GB, "memory.usage_in_bytes": 3 * GB, "memory.stat": f"total_active_file {GB}"}
V1_SWAP = {"memory.memsw.limit_in_bytes": 4 * GB, "memory.memsw.usage_in_bytes": 3 * GB}


@pytest.mark.parametrize(
    ("place", "files", "free_gb"),
    [
        ((), {}, 21.024),
        (("0::/", V2), V2_FILES | {"memory.max": "max"}, 21.024),
        (("0::/", V2), V2_FILES | {"memory.max": 4 * GB}, 4.024),
        (("0::/", V2), V2_FILES | NO_SWAP | {"memory.max": 4 * GB}, 3),
        (("0::/a/b", V2), NESTED, 2.024),
        (("3:cpu:/x\n2:memory:/docker/a", V1, "/docker/a"), V1_FILES, 3.024),
        (("2:memory:/docker/a", V1, "/docker/a"), V1_FILES | V1_SWAP, 2),
    ],
)
def test_the_tightest_limit_counts_and_a_cache_of_files_does_not(machine, place, files, free_gb):
    machine(*place, **files)
    assert memory.shared_free_bytes() == pytest.approx(free_gb * GB)


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_a_swap_file_that_grows_counts(machine, platform):
    memory.sys.platform = platform
    memory.check_memory("it", 50 * GB)
    with pytest.raises(SweeprigError, match=r"it needs at least 60\.00 GB of memory, and 52\.00 GB is free"):
        memory.check_memory("it", 60 * GB)


@pytest.mark.skipif(sys.platform != "linux", reason="no other system keeps these limits")
@pytest.mark.parametrize(("name", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_limit_on_the_process_counts(name, used):
    import resource

    limit = getattr(resource, name)
    before = resource.getrlimit(limit)
    resource.setrlimit(limit, (getattr(psutil.Process().memory_info(), used) + 300_000_000, before[1]))
    try:
        memory.check_memory("it", 250e6)
        with pytest.raises(MemoryError, match="350 MB"):
            memory.check_memory("it", 350e6)
    finally:
        resource.setrlimit(limit, before)
