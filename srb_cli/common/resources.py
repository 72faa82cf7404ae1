"""What the process may use: cores and memory, container limits included."""

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from srb_cli.common.errors import InputError, quoted

CONTROL_GROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
SAFE_FRACTION = 0.6
# What `ulimit -v` counts though it is hardly used: the libraries' code, and each thread's stacks and arenas.
LIBRARY_SPACE, THREAD_SPACE = 700 * 10**6, 150 * 10**6
SMALLEST_BUDGET = 10**6


def parse_size(size: str | int) -> int:
    """Bytes from `2GB`, `1.5GiB`, `500m` or a plain count."""
    match = re.fullmatch(r"\s*([0-9]{1,18}(?:\.[0-9]+)?)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if not match:
        raise InputError(f"--memory {quoted(size)} is not a size. Write it like 500MB or 2GB.")
    number, prefix, binary = match.groups()
    value = int(float(number) * (1024 if binary else 1000) ** ("kmgt".index(prefix) + 1 if prefix else 0))
    if value < SMALLEST_BUDGET:
        raise InputError(f"--memory {quoted(size)} is under 1MB. Give it a unit, as in 500MB or 2GB.")
    return value


def format_size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


def _settings(controller: str, name: str) -> Iterator[list[str]]:
    """One control-group file, for this process's group and each above it: any of them can bind."""
    groups = {Path()}
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    for group in groups:
        with suppress(OSError):
            yield (CONTROL_GROUPS / controller / group / name).read_text().split()


def available_threads() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    first_version = zip(_settings("cpu", "cpu.cfs_quota_us"), _settings("cpu", "cpu.cfs_period_us"), strict=False)
    for quota, period in [*_settings("", "cpu.max"), *(quota + period for quota, period in first_version)]:
        if quota.isdigit():
            counts.append(math.ceil(int(quota) / int(period)))
    if limit := address_limit():
        counts.append((limit - LIBRARY_SPACE) // (2 * THREAD_SPACE))
    return max(1, min(counts))


def address_limit() -> int | None:
    """What `ulimit -v` allows, if it is set."""
    with suppress(ImportError):
        import resource

        # No limit is -1 on Linux, and 2**63 - 1 on macOS.
        return min((limit for limit in resource.getrlimit(resource.RLIMIT_AS) if 0 < limit < 2**62), default=None)
    return None


def _physical_memory() -> int:
    if sys.platform == "win32":
        # Windows' MEMORYSTATUSEX is eight 64-bit words. The first starts with its size, and the second is the total.
        status = (ctypes.c_uint64 * 8)(64)
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1]
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def default_budget() -> int:
    """A safe fraction of the tightest memory limit."""
    settings = [
        *_settings("", "memory.max"),
        *_settings("", "memory.high"),
        *_settings("memory", "memory.limit_in_bytes"),
    ]
    limits = [int(words[0]) for words in settings if words and words[0].isdigit()]
    with suppress(ValueError, OSError):
        limits.append(_physical_memory())
    if limit := address_limit():
        limits.append(max(limit - LIBRARY_SPACE - THREAD_SPACE * available_threads(), limit // 8))
    return int(SAFE_FRACTION * min((limit for limit in limits if limit > 0), default=4 * 10**9))
