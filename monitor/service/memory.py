"""How much memory the daemon may use."""

import os
from contextlib import suppress
from pathlib import Path

from monitor.settings import Settings

_CGROUPS = Path("/sys/fs/cgroup")


def memory_limit(settings: Settings) -> float:
    """In bytes: the setting, or else the least of what the machine has and what its container or service allows."""
    if settings.limits.memory_mb:
        return settings.limits.memory_mb * 1e6
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    files = [_CGROUPS / "memory" / "memory.limit_in_bytes", _CGROUPS / "memory.max"]
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition(":")[2].strip().lstrip("/"))
        files += [_CGROUPS / folder / "memory.max" for folder in (own, *own.parents)]
    for file in files:
        with suppress(OSError, ValueError):  # without a limit it says "max"
            limits.append(int(file.read_text()))
    return min(limits)
