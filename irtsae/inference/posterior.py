"""From the sampler's coordinates to a labelled DataTree."""

import json

import numpy as np
import pymc as pm
import xarray as xr

from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.population.abilities import Abilities
from irtsae.inference.estimates.population.cells import Cells
from irtsae.inference.estimates.population.finite import finite_means, untested_means
from irtsae.inference.sampler.chains import Chains
from irtsae.inference.sampler.density import Density
from irtsae.inference.sampler.preparation import Prepared
from irtsae.inference.sampler.quadrature import (
    check_grid,
    safer_grid,
    strained_states,
    without_rare_shapes,
)
from irtsae.models.integral.grid import Grid
from irtsae.models.specification import Specification
from irtsae.models.types import Draw
from irtsae.version import VERSION

_STATISTICS = (
    "diverging", "depth", "maxdepth_reached", "n_steps", "energy", "logp", "step_size",
    "acceptance_rate", "halvings",
)  # fmt: skip


def label_draws(
    density: Density,
    prepared: Prepared,
    chains: Chains,
    attrs: dict[str, object],
    rng: np.random.Generator,
) -> xr.DataTree:
    """Every variable of the model at every draw, with the sampler's statistics."""
    spec, (n_chains, _, size) = density.graph.specification, chains.draws.shape
    values = density.variables(prepared.pilot, prepared.whitening, chains.draws.reshape(-1, size))
    posterior = labelled(density.graph.model, values, n_chains)
    posterior.attrs = {"irtsae_version": VERSION, **attrs}
    if added := density.graph.added:
        posterior.attrs["added"] = json.dumps([variable.name for variable in added])
    if density.graph.integrated is not None:
        posterior.attrs |= _grid_report(spec, Draws(posterior), prepared)
    if spec.data.population_sizes is not None:
        posterior = _with_finite_means(spec, posterior, prepared.grid, rng)
    steps = chains.statistics["n_steps"].astype(np.uint64)
    measured = chains.statistics | {"n_steps": steps, "depth": np.log2(steps).astype(np.uint64) + 1}
    statistics = {name: (("chain", "draw"), measured[name]) for name in _STATISTICS}
    statistics["reached_max_treedepth"] = statistics["maxdepth_reached"]  # the name in ArviZ
    index = {dim: posterior[dim].values for dim in ("chain", "draw")}
    groups = {"posterior": posterior, "sample_stats": xr.Dataset(statistics, coords=index)}
    return xr.DataTree.from_dict(groups)


def _with_finite_means(
    spec: Specification, posterior: xr.Dataset, grid: Grid, rng: np.random.Generator
) -> xr.Dataset:
    """The draws with each area's finite-population means as the target, beside the model's."""
    areas, subscales, cells = spec.layers.areas, spec.layers.subscales, Cells(spec.design)
    draws = Draws(areas.with_model_means(posterior))
    means = np.empty_like(Abilities(spec, draws.values, by_subscale=True).model_means)
    for position, draw in enumerate(draws):
        state = Abilities(spec, draw, by_subscale=True)
        moments = state.posterior_moments(grid)
        means[position] = finite_means(state, cells, untested_means(state), moments, rng)
    if subscales:
        posterior = subscales.with_finite_means(posterior, means)
    return areas.with_finite_means(posterior, means @ spec.subscale_weights.astype(means.dtype))


def labelled(model: pm.Model, values: Draw, n_chains: int) -> xr.Dataset:
    """The model's variables among `values`, whose draws run chain after chain."""
    variables = {}
    for name in (name for name in values if name in model):
        shape = values[name].shape[1:]
        stated = model.named_vars_to_dims.get(name) or [None] * len(shape)
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(stated)]
        length = len(values[name]) // n_chains
        variables[name] = ("chain", "draw", *dims), values[name].reshape(n_chains, length, *shape)
    dataset = xr.Dataset(variables)
    labels = {dim: np.arange(dataset.sizes[dim]) for dim in ("chain", "draw")}
    named = {dim: list(model.coords[dim]) for dim in dataset.dims if model.coords.get(dim)}
    return dataset.assign_coords(labels).assign_coords(named)


def _grid_report(spec: Specification, draws: Draws, prepared: Prepared) -> dict[str, object]:
    states, weights = strained_states(spec, draws.values), spec.design.student_weights
    grid, likelihood = prepared.grid, spec.likelihood
    errors = check_grid(likelihood, states, grid, weights)
    if errors.coarse > 1:
        states = without_rare_shapes(likelihood, states, grid, weights)
        errors = errors._replace(coarse=check_grid(likelihood, states, grid, weights).coarse)
    safer = grid if max(errors) <= 1 else safer_grid(likelihood, states, grid, weights, errors)
    return {
        "grid": np.array(grid, dtype=float),
        "safer_grid": np.array(safer, dtype=float),
        "grid_too_coarse": errors.coarse,
        "grid_too_narrow": errors.narrow,
    }
