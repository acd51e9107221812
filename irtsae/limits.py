"""The largest jobs that irtsae accepts, and how much memory is free for them.

A job that is too large is refused before it starts, since Linux ends a process that runs out of
memory without a message.
"""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from threadpoolctl import ThreadpoolController

from irtsae.errors import IrtsaeError

MIN_CELL = 5  # by default, the fewest students behind a figure that is published
MAX_STUDENTS = 10_000_000
MAX_ITEMS = 2_000
MAX_AREAS = 100_000

_NEGLIGIBLE = 2**24  # bytes, for which the system is not even asked
_CGROUP = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
thread_pools = cache(ThreadpoolController)  # finding them takes longer than a small table does


def check_size(students: int = 0, items: int = 0, areas: int = 0, *, so_far: bool = False) -> None:
    """Refuse a job with more students, items or areas (or schools) than the stated limits.

    `so_far` says that the counts come from part of a file.
    """
    for count, limit, what, remedy in (
        (students, MAX_STUDENTS, "students", "Fit one country or region at a time."),
        (items, MAX_ITEMS, "items", "Select the items of one subject."),
        (areas, MAX_AREAS, "areas or schools", "Use larger areas, or fit one region at a time."),
    ):
        if count > limit:
            raise IrtsaeError(
                f"There are {'at least ' * so_far}{count:,} {what}, and the limit is {limit:,}. "
                + remedy
            )


def require_memory(n_bytes: float, job: str, remedy: str) -> None:
    """Refuse `job` if it needs more memory than is free."""
    free = free_memory() if n_bytes >= _NEGLIGIBLE else n_bytes
    if n_bytes > free:
        raise IrtsaeError(
            f"{job[:1].upper()}{job[1:]} needs about {_size(n_bytes)} of memory, "
            f"and {_size(free)} is free. {remedy}"
        )


def free_memory() -> int:
    """Bytes that this process can still take, within its own limits and its container's."""
    import psutil

    room = [psutil.virtual_memory().available]
    if sys.platform == "linux":  # the only system that enforces `ulimit -v` and `ulimit -d`
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            limit = process.rlimit(kind)[0]
            room += [] if limit == psutil.RLIM_INFINITY else [limit - taken]
    return max(min([*room, *_container_room()]), 0)


def _container_room() -> Iterator[int]:
    """What each control group above this process leaves, as Docker and Slurm set them."""
    memberships = _OWN_CGROUPS.read_text() if os.access(_OWN_CGROUPS, os.R_OK) else ""
    # Version 2 has one hierarchy, with no name. Version 1 has one for each controller.
    versions = (
        ("", _CGROUP, "memory.max", "anon"),
        (r"(?:\w+,)*memory(?:,\w+)*", _CGROUP / "memory", "memory.limit_in_bytes", "total_rss"),
    )
    for controllers, root, limit_file, held in versions:
        for group in map(Path, re.findall(rf"(?m)^\d+:{controllers}:/(.*)", memberships)):
            for folder in (root / part for part in (group, *group.parents)):
                with suppress(OSError, ValueError, KeyError):  # not mounted here, or no limit
                    # The page cache counts against the limit too, but is given back on demand.
                    stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    yield int((folder / limit_file).read_text()) - int(stats[held])


@contextmanager
def within_memory(job: str, remedy: str) -> Iterator[None]:
    """Turn a failed allocation into an error that names `job`. It also serves as a decorator."""
    try:
        yield
    except Exception as error:
        # Arrow passes some failures on as errors of other types.
        said = re.search(r"bad_alloc|Cannot allocate memory", str(error))
        if isinstance(error, IrtsaeError) or not (said or isinstance(error, MemoryError)):
            raise
        raise IrtsaeError(f"The memory ran out while {job}. {remedy}") from error


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"
