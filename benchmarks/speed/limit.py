"""How far the kernel is from what the machine's caches allow."""

import re

import numba
import numpy as np

from irtsae.models.integral import kernel
from irtsae.models.integral.lanes import WIDTH, load, store


@numba.njit
def _only_move(rows, counts, starts, members, n_nodes):
    """The kernel's least traffic and nothing else: read each pattern's row, update one vector."""
    for j in range(len(starts) - 1):
        total = load(rows, 0)
        for m in range(starts[j], starts[j + 1]):
            row = members[np.uint64(m)] * n_nodes
            part = load(rows, row)
            for k in range(WIDTH, n_nodes, WIDTH):
                part = part + load(rows, row + k)
            total = total + part
        for m in range(starts[j], starts[j + 1]):
            row = members[np.uint64(m)] * n_nodes + WIDTH
            store(counts, row, load(counts, row) + total)


def _on_cache_line(size: int) -> np.ndarray:
    room = np.zeros(size + WIDTH, np.float32)
    skip = (-room.ctypes.data % 64) // 4
    return room[skip : skip + size]


def measure(model, density, pilot, whitening, grid, median_time) -> dict:
    mode = density.variables(pilot, whitening, np.zeros((1, len(density.start))))
    state, likelihood = (
        model.specification.population({k: v[0] for k, v in mode.items()}),
        model.specification.likelihood,
    )
    patterns, nodes = likelihood.patterns, grid.nodes.astype(np.float32)
    table, weights = likelihood.table(state.items, grid).ravel(), np.ones(len(state.means))
    # A cached function keeps no assembly, so compile it afresh.
    fresh = numba.njit(error_model="numpy", fastmath={"contract"})(kernel.integrate.py_func)
    prior = state.means, state.sigma * weights, np.zeros(0), np.zeros(0, np.int32)
    whole = median_time(lambda: fresh(table, nodes, *patterns, *prior, weights, False, True), 30)
    rows, counts = (_on_cache_line(len(patterns.parents) * len(nodes)) for _ in range(2))
    moving = median_time(lambda: _only_move(rows, counts, *patterns[2:], len(nodes)), 30)
    assembly = fresh.inspect_asm(fresh.signatures[0])
    return {
        "kernel_ms": 1e3 * whole,
        "traffic_only_ms": 1e3 * moving,
        "traffic_gb": len(patterns.members) * (len(nodes) + 2 * WIDTH) * 4 / 1e9,
        "zmm_instructions": len(re.findall(r"^.*%zmm", assembly, re.MULTILINE)),
        "ymm_instructions": len(re.findall(r"^.*%ymm", assembly, re.MULTILINE)),
    }
