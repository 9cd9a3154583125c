"""How much memory this process can still get, so that work which cannot fit is refused before it starts.

Linux grants memory that it does not have, and kills the process when that is used. So the need is estimated first. Each
estimate is the least that its work takes, since work that would have fitted must never be refused.
"""

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import NotEnoughMemoryError

SAMPLE_BYTES = 8  # a float64
LESS_AUDIO = "Shorten it, or use fewer channels or a lower rate"
_SMALL_BYTES = 2**26  # less than Python with NumPy and SciPy takes, and so not worth asking the system about
_PROC = Path("/proc/self")
# By file system, the files of a control group with its limit and its use, and the start of the keys for its file cache.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def check_memory(what: str, needed_bytes: float, advice: str = LESS_AUDIO) -> None:
    """Raise NotEnoughMemoryError if this process cannot get so many more bytes. `what` names the work."""
    if needed_bytes > _SMALL_BYTES and needed_bytes > (free := min(shared_free_bytes(), _own_free_bytes())):
        raise NotEnoughMemoryError(
            f"{what} needs at least {size_text(needed_bytes)} of memory, and {size_text(free)} is free. {advice}"
        )


def size_text(size_bytes: float) -> str:
    """Return a size in MB or GB, such as "1.25 GB"."""
    return f"{size_bytes / 1e9:,.2f} GB" if size_bytes >= 1e9 else f"{max(size_bytes, 0) / 1e6:.0f} MB"


def shared_free_bytes() -> float:
    """Return what this process and its children can still get together, with swap, in the machine or its container.

    macOS and Windows enlarge their swap files on demand, so as much again as the physical memory counts there.
    """
    import psutil

    try:
        memory = psutil.virtual_memory()
        swap = _free_swap() if sys.platform == "linux" else max(psutil.swap_memory().free, memory.total)
    except (OSError, RuntimeError):  # a sandbox may hide the figures, and nothing is refused then
        return math.inf
    return float(min([memory.available + swap, *_cgroup_free_bytes(swap)]))


def _free_swap() -> int:
    """Return Linux's free swap. psutil would also read the paging counts, and warn in a container that has none."""
    return _numbers(_PROC.parent / "meminfo").get("SwapFree:", 0) * 1024


def _own_free_bytes() -> float:
    """Return what is left under the limits of `ulimit -v` and `ulimit -d`, which only Linux keeps."""
    free = [math.inf]
    if sys.platform == "linux":
        import resource

        used_kib = _numbers(_PROC / "status")
        for name, key in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (limit := resource.getrlimit(name)[0]) != resource.RLIM_INFINITY:
                free.append(limit - used_kib.get(key, 0) * 1024)
    return min(free)


def _cgroup_free_bytes(free_swap: int) -> Iterator[int]:
    """Yield what is left in each control group that limits this process, as in Docker, Kubernetes, systemd or Slurm.

    A group's use includes its cache of files, which the kernel gives up when it must.
    """
    for kind, folder in _cgroup_folders():
        limit, use, prefix = _CGROUP_FILES[kind]
        statistics = _numbers(folder / "memory.stat")
        cache = sum(statistics.get(prefix + key, 0) for key in ("active_file", "inactive_file", "slab_reclaimable"))
        if (left := _left(folder, limit, use)) is not None:
            swap = _left(folder, "memory.swap.max", "memory.swap.current")
            yield left + cache + (free_swap if swap is None else min(swap, free_swap))
        if (left := _left(folder, "memory.memsw.limit_in_bytes", "memory.memsw.usage_in_bytes")) is not None:
            yield left + cache


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    """Yield the file system and the folder of this process's memory group, and of each group above it."""
    groups = {}
    for line in _lines(_PROC / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(_PROC / "mountinfo"):
        mount, _, system = line.partition(" - ")
        root, top = mount.split()[3:5]
        if (kind := system.partition(" ")[0]) in groups:
            own = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
            yield from ((kind, top / folder) for folder in (own, *own.parents))


def _left(folder: Path, limit_file: str, use_file: str) -> int | None:
    """Return a limit less its use, or None if there is no such file or it says "max"."""
    with suppress(OSError, ValueError):
        return int((folder / limit_file).read_text()) - int((folder / use_file).read_text())
    return None


def _numbers(path: Path) -> dict[str, int]:
    """Return the number that follows the first word of each line."""
    rows = map(str.split, _lines(path))
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []
