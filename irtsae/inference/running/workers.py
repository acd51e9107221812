"""What runs the blocks of a chain: this machine's threads, or the workers of a Dask cluster."""

import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol

from threadpoolctl import threadpool_limits

from irtsae.cluster import connected, require_version
from irtsae.inference.sampler.legs import Block, Cursor, Leg, advance
from irtsae.inference.tape.evaluators import Gradient
from irtsae.version import VERSION

if TYPE_CHECKING:
    from distributed import Client

# A block ends at the first of these. It is the most that a killed run or worker loses of a chain.
_SECONDS, _DRAWS = 3.0, 125


class Workers(Protocol):
    """`slots` blocks can run at once."""

    slots: int

    def use(self, density: Gradient) -> None:
        """Take this density from now on."""

    def submit(self, leg: Leg, cursor: Cursor) -> "Future[Block]": ...

    def cancel(self, running: Iterable["Future[Block]"]) -> None:
        """Give up these blocks."""


@contextmanager
def open_workers(scheduler: "str | Client | None", cores: int, chains: int) -> Iterator[Workers]:
    if scheduler is None:
        with ThreadPoolExecutor(cores) as pool:
            yield _Threads(pool, cores)
    else:
        remedy = "Check the cluster and sample again; a checkpoint keeps the draws so far."
        with connected(scheduler, remedy) as client:
            yield _Cluster(client, chains)


def _block(
    density: Gradient, leg: Leg, cursor: Cursor, stopped: Callable[[], bool] = bool
) -> Block:
    end = time.monotonic() + _SECONDS
    return advance(
        density, leg, cursor, lambda n: n >= _DRAWS or time.monotonic() > end or stopped()
    )


class _Threads:
    def __init__(self, pool: ThreadPoolExecutor, slots: int) -> None:
        self._pool, self.slots, self._stop = pool, slots, threading.Event()

    def use(self, density: Gradient) -> None:
        self._density = density

    def submit(self, leg: Leg, cursor: Cursor) -> "Future[Block]":
        return self._pool.submit(_block, self._density, leg, cursor, self._stop.is_set)

    def cancel(self, running: Iterable["Future[Block]"]) -> None:
        self._stop.set()
        self._stop = threading.Event()


class _Cluster:
    """The state of every chain stays in this process, so the workers need no shared disk."""

    def __init__(self, client: "Client", chains: int) -> None:
        self._client, self._executor, self.slots = client, client.get_executor(pure=False), chains

    def use(self, density: Gradient) -> None:
        """A copy for each chain spreads the chains over the workers.

        Each is a task and not scattered data, so Dask makes it again if its worker dies.
        """
        import cloudpickle
        import dask

        packed = cloudpickle.dumps(density)
        with dask.config.set(
            {"distributed.admin.large-graph-warning-threshold": 2 * len(packed) + 10**7}
        ):
            self._densities = [
                self._client.submit(_unpacked, packed, VERSION, pure=False)
                for _ in range(self.slots)
            ]

    def submit(self, leg: Leg, cursor: Cursor) -> "Future[Block]":
        return self._executor.submit(_block, self._densities[cursor.chain], leg, cursor)

    def cancel(self, running: Iterable["Future[Block]"]) -> None:
        for future in running:
            future.cancel()


def _unpacked(packed: bytes, version: str) -> Gradient:
    require_version(version)
    threadpool_limits(1)  # as in a local run: sums depend on the number of BLAS threads
    return pickle.loads(packed)
