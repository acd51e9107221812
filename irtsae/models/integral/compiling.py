"""Caching machine code between runs, so that it is never stale and never required."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numba

# A call that is not inlined reaches one copy of its function in new code, and another in cached
# code. The two may round differently, and a seed would then give other draws.
FLAGS = {"error_model": "numpy", "fastmath": {"contract"}, "forceinline": True}


def source_key(*files: str | None) -> str:
    """A digest of the source `files` and of this one, which holds the compiler's flags."""
    source = b"".join(Path(str(file)).read_bytes() for file in (*files, __file__))
    return hashlib.sha256(source).hexdigest()[:16]


def cached_entry(*files: str | None) -> Callable[[Callable], Callable]:
    """A decorator that compiles a function which Python calls, and caches it where it can.

    `files` are the sources of everything that the function calls. Numba watches only a function's
    own file, but names the cache after the function, so their digest goes into that name.
    """
    key = source_key(*files)

    def compiled(function: Callable) -> Callable:
        function.__qualname__ += f"_{key}"
        try:
            return numba.njit(cache=True, nogil=True, **FLAGS)(function)
        except RuntimeError:  # no folder is writable, so each process compiles for itself
            return numba.njit(nogil=True, **FLAGS)(function)

    return compiled
