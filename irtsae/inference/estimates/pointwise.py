"""Each student's log-likelihood at the posterior's draws, with ability integrated out."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from irtsae.inference.estimates.draws import Draws
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.subscale_likelihood import likelihood_of
from irtsae.models.specification import Specification

_CELLS = 8_000_000  # log-likelihoods held at once: 64 MB


def answering(spec: Specification) -> np.ndarray:
    """The rows of the students who answered anything."""
    return np.flatnonzero(spec.likelihood.answered)


def thinned(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    """About so many `draws` in all, evenly spaced in each chain. None keeps all."""
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    kept = length if draws is None else min(-(-draws // chains), length)
    if kept == length:
        return posterior
    some = posterior.isel(draw=np.arange(kept) * length // kept)
    # In the usual memory order, or `Draws` would copy them once more.
    return some.copy(data={name: np.ascontiguousarray(v) for name, v in some.data_vars.items()})


def by_student(
    spec: Specification, posterior: xr.Dataset
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some students at a time: their rows, and log-likelihoods as students by chains by draws."""
    draws, grid, students = Draws(posterior), _grid(spec, posterior), answering(spec)
    n_chunks = min(-(-len(students) * len(draws) // _CELLS), len(students))
    for rows in np.array_split(students, n_chunks):
        likelihood = likelihood_of(spec.data.responses[rows], spec.items)
        values = np.empty((len(draws), len(rows)))
        with threadpool_limits(1):
            for k, state in enumerate(map(spec.population, draws)):
                values[k] = likelihood.posteriors(state.select(rows), grid).log_likelihood
        yield rows, values.T.reshape(len(rows), posterior.sizes["chain"], -1)


def log_likelihood_group(spec: Specification, posterior: xr.Dataset) -> xr.Dataset:
    """`responses`: the weighted log-likelihood of each student who answered anything."""
    students, coords = answering(spec), {dim: posterior[dim].values for dim in ("chain", "draw")}
    values = np.empty((*map(len, coords.values()), len(students)))
    for rows, part in by_student(spec, posterior):
        weighted = np.moveaxis(part, 0, 2) * spec.design.student_weights[rows]
        values[:, :, np.searchsorted(students, rows)] = weighted
    coords["student"] = spec.data.student_ids[students]
    return xr.Dataset({"responses": (tuple(coords), values)}, coords)


def _grid(spec: Specification, posterior: xr.Dataset) -> Grid:
    """The grid that was sampled on or, where abilities were sampled, one with room to spare."""
    if "grid" in posterior.attrs:
        return Grid.of(posterior.attrs["grid"])
    centre = spec.population(Draws(posterior).means(spec.state_names()))
    return spec.likelihood.generous_grid(centre).finer(1.5).wider(1)
