"""Running a leg: each free worker takes a block of the chain that is furthest behind."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait

import numpy as np

from irtsae.inference.running.checkpoint import Checkpoint
from irtsae.inference.running.workers import Workers
from irtsae.inference.sampler.legs import Block, Cursor, Leg

_PATIENCE = 0.5  # seconds; on Windows an endless wait would not see Ctrl-C


def run_leg(
    workers: Workers, checkpoint: Checkpoint, seen: Callable[[Block, bool], None], leg: Leg,
    starts: list[Cursor],
) -> list[Block]:  # fmt: skip
    """Each chain's draws: those that the checkpoint holds, and then new ones until Ctrl-C.

    `seen` is shown each block, and told whether it is new.
    """
    cursors, blocks = list(starts), [[] for _ in starts]  # type: list[Cursor], list[list[Block]]
    running: dict[Future[Block], int] = {}

    def keep(chain: int, block: Block, new: bool) -> None:
        if new:
            checkpoint.save_block(leg, cursors[chain], block)
        blocks[chain].append(block)
        cursors[chain] = cursors[chain].after(block)
        seen(block, new)

    for chain in range(len(starts)):
        while (saved := checkpoint.block(leg, cursors[chain])) is not None:
            keep(chain, saved, new=False)
    try:
        while unfinished := [cursor for cursor in cursors if cursor.done < leg.length]:
            idle = [cursor for cursor in unfinished if cursor.chain not in running.values()]
            for cursor in sorted(idle, key=lambda c: c.done)[: workers.slots - len(running)]:
                running[workers.submit(leg, cursor)] = cursor.chain
            for future in wait(running, _PATIENCE, FIRST_COMPLETED).done:
                keep(running.pop(future), future.result(), new=True)
    except KeyboardInterrupt:
        pass
    finally:
        workers.cancel(running)
    return [_joined(own) for own in blocks]


def _joined(blocks: list[Block]) -> Block:
    """End to end. The parts are freed as they go."""
    if not blocks:
        return {"z": np.zeros((0, 0))}
    return {name: np.concatenate([block.pop(name) for block in blocks]) for name in [*blocks[0]]}
