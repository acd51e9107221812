"""A fit as a DataTree with every group that ArviZ reads, within a bounded memory.

A fit stores only its posterior. The other groups have a value for each student, or for each
response, at each draw, so they are computed here at as many draws as the memory allows.
"""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr

from irtsae.errors import listing, warn
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.posterior import labelled
from irtsae.inference.prediction.pointwise import log_likelihood_group, log_priors, thinned
from irtsae.inference.prediction.replicates import replicate, total_scores
from irtsae.models.graph import Graph
from irtsae.models.specification import Specification
from irtsae.models.types import Tensor

_LIKELIHOOD_BYTES, _REPLICATE_BYTES = 250_000_000, 100_000_000  # the latter for each of two groups
_ENOUGH_DRAWS, _PRIOR_DRAWS = 400, 500


def arviz_tree(
    graph: Graph, idata: xr.DataTree, draws: int | None, rng: np.random.Generator
) -> xr.DataTree:
    """The work of `Fit.to_arviz`, at no more than `draws` evenly spaced draws."""
    spec, whole = graph.specification, idata["posterior"].to_dataset()
    most_draws = max(_LIKELIHOOD_BYTES // (8 * spec.data.n_students), 1)
    wanted = min(draws or len(Draws(whole)), len(Draws(whole)))
    if most_draws < min(wanted, _ENOUGH_DRAWS):
        warn(
            f"For {spec.data.n_students:,} students only about {most_draws:,} draws are kept, "
            "too few for az.loo. irtsae.checks.loo(fit) uses more, and stores none."
        )
    posterior, added = thinned(whole, min(wanted, most_draws)), _added_in_the_fit(graph, whole)
    prior = _prior(graph, added, min(_PRIOR_DRAWS, most_draws), rng)
    groups = {
        "posterior": posterior,
        "sample_stats": idata["sample_stats"].to_dataset().sel(draw=posterior["draw"]),
        "observed_data": _scores(spec, spec.data.responses, {}),
        "posterior_predictive": _replicates(spec, posterior, rng),
        "prior": prior,
        "prior_predictive": _replicates(spec, prior, rng),
        "log_likelihood": log_likelihood_group(spec, posterior),
        "log_prior": log_priors(posterior, graph.priors, spec),
    }
    some_are_silent = groups["log_likelihood"].sizes["student"] < spec.data.n_students
    for name, more in _of_added(graph.model, added, groups, rng).items():
        if name == "log_likelihood" and some_are_silent and "student" in more.dims:
            more = more.rename(student="any_student")  # `responses` lacks those with no answers
        groups[name] = groups[name].merge(more, join="exact", compat="override")
    for name in ("posterior", "prior"):  # ArviZ's plots make a dimension "group" of their own
        groups[name] = groups[name].rename(group="student_group")
    return xr.DataTree.from_dict(groups)


def _added_in_the_fit(graph: Graph, posterior: xr.Dataset) -> list[Tensor]:
    """A loaded fit's graph lacks what was added, and a fresh one's may have grown since."""
    names = json.loads(posterior.attrs.get("added", "[]"))
    if absent := [name for name in names if name not in graph.model]:
        warn(
            f"The added {listing(absent)} are not in this model's graph, which a saved fit does "
            "not keep. Add them to fit.model.pymc_model again to have their priors and likelihoods."
        )
        return []
    return [graph.model[name] for name in names]


def _prior(graph: Graph, added: Sequence[Tensor], n: int, rng: np.random.Generator) -> xr.Dataset:
    """`n` draws from the prior, as one chain."""
    model = graph.model
    variables = [
        v for v in model.free_RVs + model.deterministics if v in graph.built_in or v in added
    ]
    try:  # compiling these small arrays would take far longer than interpreting them
        values = pm.draw(variables, max(n, 2), random_seed=rng, mode="FAST_COMPILE")
    except NotImplementedError as error:
        warn(f"The added variables are left out of the prior's draws: {error}")
        return _prior(graph, [], n, rng)
    return labelled(model, {v.name: draws for v, draws in zip(variables, values, strict=True)}, 1)


def _replicates(spec: Specification, source: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """New responses of the same students to the same items, at as many draws as fit."""
    source = thinned(source, max(_REPLICATE_BYTES // spec.data.responses.size, 1))
    coords = {dim: source[dim].values for dim in ("chain", "draw")}
    responses = np.empty((len(draws := Draws(source)), *spec.data.responses.shape), np.int8)
    for k, draw in enumerate(draws):
        responses[k] = replicate(spec, spec.population(draw), rng)
    return _scores(
        spec, responses.reshape(*map(len, coords.values()), *responses.shape[1:]), coords
    )


def _scores(
    spec: Specification, responses: np.ndarray, coords: dict[str, np.ndarray]
) -> xr.Dataset:
    """Responses, whose leading axes have these `coords`, and each student's total score."""
    totals = total_scores(responses.reshape(-1, spec.data.n_items)).reshape(responses.shape[:-1])
    return xr.Dataset(
        {
            "responses": ((*coords, "student", "item"), responses),
            "total_score": ((*coords, "student"), totals.astype(np.int16)),
        },
        coords | {"student": spec.data.student_ids, "item": spec.items.names},
    )


def _of_added(
    model: pm.Model,
    added: Sequence[Tensor],
    groups: Mapping[str, xr.Dataset],
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """The added variables' part of each group, as PyMC computes it."""
    free, observed = (
        [v.name for v in added if v in of] for of in (model.free_RVs, model.observed_RVs)
    )
    tree, quiet = xr.DataTree.from_dict({"posterior": groups["posterior"]}), {"progressbar": False}
    parts = {}
    if free:
        pm.stats.compute_log_prior(tree, var_names=free, model=model, **quiet)
        parts["log_prior"] = tree["log_prior"].to_dataset()
    if observed:
        pm.compute_log_likelihood(tree, var_names=observed, model=model, **quiet)
        parts["log_likelihood"] = tree["log_likelihood"].to_dataset()
        for source in ("prior", "posterior"):
            thinned_source = groups[source].sel(draw=groups[f"{source}_predictive"]["draw"])
            if all(name in thinned_source for name in free):
                drawn = pm.sample_posterior_predictive(
                    thinned_source, model, var_names=observed, random_seed=rng, **quiet
                )
                parts[f"{source}_predictive"] = drawn["posterior_predictive"].to_dataset()
        parts["observed_data"] = drawn["observed_data"].to_dataset()[observed]
    return parts
