"""The largest jobs that irtsae accepts."""

from pathlib import Path

from irtsae.errors import IrtsaeError

MAX_STUDENTS = 2_000_000
MAX_ITEMS = 2_000
MAX_AREAS = 100_000

_CGROUP = Path("/sys/fs/cgroup")


def check_size(students: int = 0, items: int = 0, areas: int = 0) -> None:
    """Refuse a job with more students, items or areas (or schools) than the stated limits."""
    for count, limit, what, remedy in (
        (students, MAX_STUDENTS, "students", "Fit one country or region at a time."),
        (items, MAX_ITEMS, "items", "Select the items of one subject."),
        (areas, MAX_AREAS, "areas or schools", "Use larger areas, or fit one region at a time."),
    ):
        if count > limit:
            raise IrtsaeError(f"There are {count:,} {what}, and the limit is {limit:,}. {remedy}")


def require_memory(n_bytes: float, job: str, remedy: str) -> None:
    """Refuse `job` if it needs more memory than is free."""
    if n_bytes < 2**24:
        return
    free = free_memory()
    if n_bytes > free:
        raise IrtsaeError(
            f"{job[:1].upper()}{job[1:]} needs about {_size(n_bytes)} of memory, "
            f"and {_size(free)} is free. {remedy}"
        )


def free_memory() -> int:
    """Bytes that this process can still take, within its container's limit if it has one."""
    import psutil

    free = psutil.virtual_memory().available
    try:
        limit = int((_CGROUP / "memory.max").read_text())
        # The page cache counts against the limit too, but is given back on demand.
        stats = dict(line.split() for line in (_CGROUP / "memory.stat").read_text().splitlines())
        return min(free, max(limit - int(stats["anon"]), 0))
    except (OSError, ValueError, KeyError):
        return free


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"
