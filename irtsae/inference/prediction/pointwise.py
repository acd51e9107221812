"""Log-densities at each of the posterior's draws, as ArviZ takes them.

Cross-validation needs each student's log-likelihood, with ability integrated out, so that leaving a
student out moves no parameter of theirs alone. Power-scaling needs each prior's log-density.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from irtsae.inference.estimates.draws import Draws
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.subscale_likelihood import likelihood_of
from irtsae.models.items.variables import variable_name
from irtsae.models.priors.prior import Prior, hyperpriors, keywords, pymc_class
from irtsae.models.specification import Specification

_CELLS = 8_000_000  # log-likelihoods held at once: 64 MB


def answering(spec: Specification) -> np.ndarray:
    """The rows of the students who answered anything."""
    return np.flatnonzero(spec.likelihood.answered)


def thinned(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    """About so many `draws` in all, evenly spaced in each chain. None keeps all."""
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    each = length if draws is None else min(-(-draws // chains), length)
    if each == length:
        return posterior
    some = posterior.isel(draw=np.arange(each) * length // each)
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


def log_priors(
    posterior: xr.Dataset, priors: Mapping[str, Prior], spec: Specification
) -> xr.Dataset:
    """The log-density of each prior at each draw, summed over its parameters."""
    dims, defaults, densities = ("chain", "draw"), spec.default_priors(), {}
    for name, prior in priors.items():
        variable, labels = variable_name(spec.items, name), defaults[name].labels
        densities[name] = dims, _log_prior(posterior, name, prior, variable, labels)
    return xr.Dataset(densities, coords={dim: posterior[dim] for dim in dims})


def _log_prior(
    posterior: xr.Dataset, name: str, prior: Prior, variable: str, labels: Sequence[str] = ()
) -> np.ndarray:
    """Of a hierarchical prior only the top level counts: the rest is learnt from the data."""
    import pymc as pm

    if upper := hyperpriors(name, prior):
        return np.sum([_log_prior(posterior, key, p, key) for key, p in upper.values()], axis=0)
    values = posterior[variable].values
    density = pm.logp(pymc_class(prior).dist(**keywords(prior, labels)), values)
    # Interpreted, as it runs once; both sides of a density's switch are evaluated.
    with np.errstate(all="ignore"):
        return density.eval(mode="FAST_COMPILE").reshape(*values.shape[:2], -1).sum(axis=2)
