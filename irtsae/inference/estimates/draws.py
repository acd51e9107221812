"""A posterior as a sequence of draws."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from irtsae.errors import whole
from irtsae.models.types import Draw

_MOST_DRAWS = 1000


class Draws:
    """A posterior's chains end to end, as a sequence of draws. Nothing is copied.

    `values` holds each variable with a first axis of draws.
    """

    def __init__(self, posterior: xr.Dataset) -> None:
        self._seed = int(posterior.attrs.get("random_seed", 0))
        self._length = posterior.sizes["chain"] * posterior.sizes["draw"]
        self.values = {
            str(name): variable.values.reshape(self._length, *variable.shape[2:])
            for name, variable in posterior.data_vars.items()
        }

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, position: int | np.integer) -> Draw:
        return {name: values[position] for name, values in self.values.items()}

    def __iter__(self) -> Iterator[Draw]:
        return (self[position] for position in range(self._length))

    def spread(self, n: int) -> np.ndarray:
        """The positions of `n` draws that lie as far apart as they can."""
        return ((np.arange(n) + 0.5) * self._length / n).astype(int)

    @property
    def thinned(self) -> np.ndarray:
        """The positions of up to 1,000 evenly spaced draws, for what costs a pass over the
        students."""
        return self.spread(min(_MOST_DRAWS, self._length))

    def means(self, names: Iterable[str]) -> Draw:
        """The posterior means of these variables."""
        return {name: self.values[name].mean(axis=0, dtype=float) for name in names}

    def generator(self, random_seed: int | None) -> np.random.Generator:
        """For what is drawn at random from these draws: by default the same numbers each time."""
        seed = [self._seed, 2] if random_seed is None else whole("random_seed", random_seed, 0)
        return np.random.default_rng(seed)
