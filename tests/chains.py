"""Other chains on the same data. A seed gives other draws on another processor, and so do these."""

from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np

from irtsae.inference import sampling


def other_chains(shift):
    """Move the mode search and the chains to other random numbers, until the result is closed."""
    prepare, sampler, patches = sampling.prepare, sampling.Sampler, ExitStack()

    def other(rng):
        return np.random.Generator(rng.bit_generator.jumped(shift))

    def other_search(density, grid, cores, rng, watch):
        return prepare(density, grid, cores, other(rng), watch)

    def other_sampler(run, points, most_steps, rng):
        return sampler(run, points, most_steps, other(rng))

    if shift:
        patches.enter_context(patch.multiple(sampling, prepare=other_search, Sampler=other_sampler))
    return patches


def prelude(shift):
    """Code that does the same in another process, for as long as it lives."""
    imports = f"import sys; sys.path.append({str(Path(__file__).parent)!r}); import chains"
    return f"{imports}; _ = chains.other_chains({shift})\n" if shift else ""


def within_two_tries(run, converged):  # MOVED
    return run()
