"""The cores and the memory that this process may use.

A container or a batch allocation gets less than the machine has. The kernel states that in the
process's control groups, and Slurm also states it in the environment.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path

PROC = Path("/proc/self")


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and its ancestors, in cgroup v1 or v2."""
    paths = {}
    for line in _read(PROC / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for fields in map(str.split, _read(PROC / "mountinfo").splitlines()):
        root, mount, kind, options = fields[3], Path(fields[4]), fields[-3], fields[-1]
        if kind in paths and (kind == "cgroup2" or controller in options.split(",")):
            # A container's mount may show only its own group, under another name.
            inside = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else Path()
            yield from (mount / each for each in (inside, *inside.parents))


def _numbers(*texts: str) -> list[int]:
    """Return the positive integers in the texts, skipping "max" and "-1", which mean no limit."""
    return [int(word) for text in texts for word in text.split() if word.isdecimal() and int(word)]


def available_cores() -> int:
    """Return how many cores this process may use, given its affinity, Slurm and cgroups."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    limits += _numbers(os.getenv("SLURM_CPUS_PER_TASK") or os.getenv("SLURM_CPUS_ON_NODE") or "")
    for folder in _groups("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        quota_and_period = _numbers(*(_read(folder / name) for name in names))
        if len(quota_and_period) == 2:
            limits.append(math.ceil(quota_and_period[0] / quota_and_period[1]))
    return min(limits)


def available_memory() -> int:
    """Return the bytes of memory this process may use, given the machine, Slurm and cgroups."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [size << 20 for size in _numbers(os.getenv("SLURM_MEM_PER_NODE", ""))]
    for size in _numbers(os.getenv("SLURM_MEM_PER_CPU", "")):
        limits.append(available_cores() * size << 20)
    for folder in _groups("memory"):
        names = ("memory.max", "memory.high", "memory.limit_in_bytes")
        limits += _numbers(*(_read(folder / name) for name in names))
    return min(limits)
