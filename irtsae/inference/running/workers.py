"""What runs the chains: this machine's threads, or the workers of a Dask cluster.

A chain advances in blocks of a few seconds. Each free worker takes a block of the chain that is
furthest behind, and each finished block goes to the checkpoint. The state of every chain stays in
this process, so workers need no shared disk, and one that dies loses only its block.
"""

import pickle
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from irtsae.cluster import Cluster, connected, require_version
from irtsae.inference.running.checkpoint import Checkpoint
from irtsae.inference.sampler.chains import Block, Cursor, Leg, advance
from irtsae.inference.tape.evaluators import Gradient
from irtsae.version import VERSION

if TYPE_CHECKING:
    from distributed import Client

# A block ends at the first of these. It is the most that a killed run or worker loses of a chain.
_SECONDS, _DRAWS = 3.0, 125
_PATIENCE = 0.5  # seconds; on Windows an endless wait would not see Ctrl-C
_MOST_IN_DOUBLE = 20_000  # coordinates; a larger model's draws are stored in single precision

type Job = Any  # a block under way: a future of the standard library, or of Dask


class Workers(ABC):
    """Runs `slots` blocks at once."""

    slots: int

    @abstractmethod
    def use(self, density: Gradient) -> None:
        """Take this density from now on."""

    @abstractmethod
    def submit(self, leg: Leg, cursor: Cursor) -> Job:
        """Begin the block that starts at `cursor`."""

    @abstractmethod
    def finished(self, running: Iterable[Job]) -> list[tuple[Job, Block]]:
        """Wait a moment, and give the jobs that are done with their blocks."""

    @abstractmethod
    def cancel(self, running: Iterable[Job]) -> None:
        """Give up these blocks."""

    def run_leg(
        self,
        checkpoint: Checkpoint,
        show: Callable[[Block, bool], None],
        leg: Leg,
        starts: list[Cursor],
    ) -> list[Block]:
        """Each chain's draws: those that the checkpoint holds, and then new ones until Ctrl-C.

        `show` is given each block, and told whether it is new.
        """
        cursors = list(starts)
        # Thousands of small blocks, held to the end, would never give their memory back.
        joined: list[Block] = [{} for _ in starts]
        running: dict[Job, int] = {}

        def append(chain: int, block: Block, new: bool) -> None:
            for name, values in block.items():
                if name not in joined[chain]:
                    large = name == "z" and not leg.target and values.shape[1] > _MOST_IN_DOUBLE
                    shape = leg.length, *values.shape[1:]
                    joined[chain][name] = np.empty(shape, np.float32 if large else values.dtype)
                joined[chain][name][cursors[chain].done :][: len(values)] = values
            cursors[chain] = cursors[chain].after(block)
            show(block, new)

        for chain in range(len(starts)):
            while saved := checkpoint.block(leg, cursors[chain]):
                append(chain, saved, new=False)
        try:
            while unfinished := [cursor for cursor in cursors if cursor.done < leg.length]:
                idle = [cursor for cursor in unfinished if cursor.chain not in running.values()]
                for cursor in sorted(idle, key=lambda c: c.done)[: self.slots - len(running)]:
                    running[self.submit(leg, cursor)] = cursor.chain
                for job, block in self.finished(running):
                    checkpoint.save_block(leg, cursors[running[job]], block)
                    append(running.pop(job), block, new=True)
        except KeyboardInterrupt:
            pass
        finally:
            self.cancel(running)
        return [
            {name: values[: cursor.done] for name, values in chain.items()} or {"z": np.zeros(0)}
            for chain, cursor in zip(joined, cursors, strict=True)
        ]


@contextmanager
def open_workers(
    scheduler: "str | Client | None", allow_unencrypted: bool, cores: int, chains: int
) -> Iterator[Workers]:
    if scheduler is None:
        with ThreadPoolExecutor(cores) as pool:
            yield _Threads(pool, cores)
    else:
        remedy = "Check the cluster and sample again; a checkpoint keeps the draws so far."
        with connected(scheduler, allow_unencrypted, remedy) as cluster:
            yield _Cluster(cluster, chains)


def _block(
    density: Gradient, leg: Leg, cursor: Cursor, stopped: Callable[[], bool] = bool
) -> Block:
    end = time.monotonic() + _SECONDS
    return advance(
        density, leg, cursor, lambda n: n >= _DRAWS or time.monotonic() > end or stopped()
    )


class _Threads(Workers):
    def __init__(self, pool: ThreadPoolExecutor, slots: int) -> None:
        self._pool, self.slots, self._stop = pool, slots, threading.Event()

    def use(self, density: Gradient) -> None:
        self._density = density

    def submit(self, leg: Leg, cursor: Cursor) -> Job:
        return self._pool.submit(_block, self._density, leg, cursor, self._stop.is_set)

    def finished(self, running: Iterable[Job]) -> list[tuple[Job, Block]]:
        return [(job, job.result()) for job in wait(running, _PATIENCE, FIRST_COMPLETED).done]

    def cancel(self, running: Iterable[Job]) -> None:
        self._stop.set()
        self._stop = threading.Event()


class _Cluster(Workers):
    def __init__(self, cluster: Cluster, chains: int) -> None:
        self._cluster, self.slots = cluster, chains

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
                self._cluster.submit(_unpacked, packed, VERSION) for _ in range(self.slots)
            ]

    def submit(self, leg: Leg, cursor: Cursor) -> Job:
        return self._cluster.submit(_block, self._densities[cursor.chain], leg, cursor)

    def finished(self, running: Iterable[Job]) -> list[tuple[Job, Block]]:
        return self._cluster.finished(running)

    def cancel(self, running: Iterable[Job]) -> None:
        for job in running:
            job.release()  # unlike `cancel`, this awaits no answer


def _unpacked(packed: bytes, version: str) -> Gradient:
    require_version(version)
    threadpool_limits(1)  # as in a local run: sums depend on the number of BLAS threads
    return pickle.loads(packed)
