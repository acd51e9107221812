"""Cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017).

A unit's leave-one-out density is the average of its density p over the posterior draws, with the
importance ratios 1 / p, which ArviZ smooths. The sum of the logs is the *elpd*.

`loo` leaves out a student, and so judges the item model and the student covariates. `loo_areas`
leaves out a whole area, and so judges the area layers. In both, what belongs to the unit alone is
integrated out at each draw, so the ratios only have to remove its part in what all units share.
"""

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDData, ELPDDataLOO
from scipy.special import logsumexp, roots_legendre

from irtsae.checks.replicates import mean_posteriors
from irtsae.checks.result import (
    check_of_fit,
)
from irtsae.errors import IrtsaeError, listing, warn
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.fit import Fit
from irtsae.inference.prediction.pointwise import (
    answering,
    by_student,
    log_likelihood_group,
    thinned,
)
from irtsae.limits import require_memory
from irtsae.models.design.design import score_and_information
from irtsae.models.types import Draw

_BLOCK = 500  # units smoothed at a time
_FOR_EFFICIENCY = 50  # units whose effective sample sizes are averaged
_TAIL_NODES = 24
_HARD_TO_PREDICT = {
    "student": "a student who is almost alone in a school or area",
    "area": "an outlier, or an area almost alone in its region",
}


@check_of_fit
def loo(fit: Fit, *, draws: int | None = 1000) -> ELPDData:
    """Estimate how well the model predicts all the responses of one more student.

    The student's ability is integrated out; their school or area is known from the others. Give
    the results for several models of the same data to ``az.compare``. Students count with their
    weights in the likelihood, and those with no responses are left out.

    Parameters
    ----------
    draws
        About how many posterior draws to use, evenly spaced in each chain. None uses all.

    Returns
    -------
    arviz.ELPDData
        With ``elpd_i`` and ``pareto_k`` by student, and without the importance weights.
    """
    spec, posterior = fit.model.specification, thinned(fit.idata["posterior"].to_dataset(), draws)
    students, weights = answering(spec), spec.design.student_weights
    parts = [_leave_out(values, weights[rows]) for rows, values in by_student(spec, posterior)]
    ids = spec.data.student_ids[students]
    return _elpd_data(np.hstack(parts), weights[students], "student", ids, posterior)


@check_of_fit
def loo_areas(fit: Fit, *, draws: int | None = 1000) -> ELPDData:
    """Estimate how well the model predicts the level of an area that it has not seen.

    An area is left out with all its students, at all times. This tells whether covariates, context,
    regions, neighbours or heavy tails help, which `loo` does not. Give the results for several
    models of one `Assessment`, with the same items and scale, to ``az.compare``. A fit with times
    scores an area's level at each, so it cannot be compared with one that pools them.

    Parameters
    ----------
    draws
        About how many posterior draws to use, evenly spaced in each chain. None uses all.

    Returns
    -------
    arviz.ELPDData
        With ``elpd_i`` and ``pareto_k`` by area, as log densities of scores.
    """
    if not fit.model.specification.design.has_area_layer:
        raise IrtsaeError("loo_areas needs several areas. Name their column with area=.")
    levels, posterior = _SampleLevels(fit), thinned(fit.idata["posterior"].to_dataset(), draws)
    values = np.array([levels.log_density(draw) for draw in Draws(posterior)]).T
    weights, labels = np.ones(len(values)), np.array(fit.model.data.site_labels)[levels.sites]
    pointwise = _leave_out(values.reshape(len(values), posterior.sizes["chain"], -1), weights)
    return _elpd_data(pointwise, weights, "area", labels, posterior)


@check_of_fit
def log_likelihood(fit: Fit) -> xr.DataTree:
    """A copy of ``fit.idata`` with the group ``log_likelihood``, for ArviZ's other tools.

    Its variable ``responses`` holds the weighted log-likelihood, with ability integrated out, of
    each student who answered anything. It takes 8 bytes per draw and student; `loo` does not.
    """
    spec, n_draws = fit.model.specification, len(fit.draws)
    require_memory(
        8 * n_draws * (n_students := len(answering(spec))),
        f"the log-likelihood of {n_students:,} students at {n_draws:,} draws",
        "Use irtsae.checks.loo(fit), which does not store it, or fit.to_arviz(), which thins it.",
    )
    tree = fit.idata.copy()
    tree["log_likelihood"] = log_likelihood_group(spec, fit.idata["posterior"].to_dataset())
    return tree


def _leave_out(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Three rows: each unit's log predictive density without and with it, and its Pareto k.

    `values` holds the log densities, as units by chains by draws.
    """
    some = values[:: -(-len(values) // _FOR_EFFICIENCY)]
    densities = np.exp(some - some.max(axis=(1, 2), keepdims=True))
    efficiency = float(np.nanmean(array_stats.ess(densities, method="mean", relative=True)))
    results = []
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK].reshape(-1, values[0].size)
        # A student entered the posterior with their weight, so that is what must be taken out.
        entered = block * weights[start : start + _BLOCK, None]
        log_ratios, pareto_k = array_stats.psislw(entered, r_eff=efficiency)
        fitted = logsumexp(block, axis=1) - np.log(block.shape[1])
        results.append([logsumexp(block + log_ratios, axis=1), fitted, pareto_k])
    return np.hstack(results)


def _elpd_data(
    pointwise: np.ndarray, weights: np.ndarray, unit: str, ids: np.ndarray, posterior: xr.Dataset
) -> ELPDData:
    """ArviZ's result from the rows of `_leave_out`, with a warning of any unreliable units.

    With S draws, k may reach min(1 − 1 / log₁₀ S, 0.7) (Vehtari et al., 2024).
    """
    elpd, fitted, pareto_k = pointwise
    n_samples = posterior.sizes["chain"] * posterior.sizes["draw"]
    good_k = min(1 - 1 / np.log10(n_samples), 0.7)
    if (unreliable := pareto_k > good_k).any():
        warn(
            f"Pareto k is above {good_k:.2f} for {unreliable.sum():,} of {len(ids):,} {unit}s "
            f"({listing(ids[unreliable])}), so their part of elpd is too hopeful. That is usual "
            f"for {_HARD_TO_PREDICT[unit]}. Try draws=None."
        )
    deviations = weights * (elpd - np.average(elpd, weights=weights))
    return ELPDDataLOO(
        elpd=float(weights @ elpd),
        se=float(np.sqrt(len(ids)) * deviations.std(ddof=1)),
        p=float(weights @ (fitted - elpd)),
        n_samples=n_samples,
        n_data_points=len(ids),
        scale="log",
        warning=bool(unreliable.any()),
        good_k=good_k,
        elpd_i=xr.DataArray(weights * elpd, {unit: ids}, unit, name="elpd_i"),
        pareto_k=xr.DataArray(pareto_k, {unit: ids}, unit, name="pareto_k"),
    )


class _SampleLevels:
    """What each sampled area's responses say of its sample's level, as a normal estimate in scores.

    A group's estimate is its fitted level plus one Newton step, score / information, and has the
    variance 1 / information. `sites` are the user's areas that have an estimate at some time.
    """

    def __init__(self, fit: Fit) -> None:
        self._spec = spec = fit.model.specification
        state, theta = mean_posteriors(fit)
        score, information = score_and_information(
            spec.design, theta.mean - state.means, theta.variance, state.sigma, spec.data.answered
        )
        # A school in which nobody answered counts with its fitted level.
        information = np.where(information > 0, information, np.inf)
        fitted = np.bincount(spec.design.group_index, spec.design.student_shares * state.means)
        self.estimates = spec.scale[0] + spec.scale[1] * self._by_area(fitted + score / information)
        self.variances = spec.scale[1] ** 2 * self._by_area(spec.design.group_shares / information)
        self.sites = np.unique(spec.design.sampled_sites[self.variances > 0])
        self._seen = self._on_grid(self.variances) > 0

    def log_density(self, draw: Draw) -> np.ndarray:
        """Of each site's estimates at all its times, given all the other sites.

        They are jointly normal. The covariance adds the site's lasting effect, its effects at each
        time with their correlations, and independent errors. A Student-t effect is a normal one
        with an unknown variance, over which the density is averaged by quadrature.
        """
        layers, seen = self._spec.layers, self._seen
        new, unit = layers.new_areas(draw), layers.points_per_unit(draw)
        predicted = self._by_area(layers.group_means(draw)) - unit * (new.fitted - new.mean)
        gaps = self._on_grid(self.estimates - predicted) * seen
        scale = self._on_grid(unit * new.ratio) * seen
        outer = scale[:, :, None] * scale[:, None]
        errors = np.where(seen, self._on_grid(self.variances + unit**2 * new.passing), 1.0)
        lasting = self._on_grid(new.lasting).max(axis=1)[:, None, None] * outer
        at_times = new.effect * outer * (layers.time.correlations(draw) if layers.time else 1.0)
        ratios = weights = np.ones(1)
        if layers.tails:
            above, weights = tail_quadrature(_TAIL_NODES)
            ratios = layers.tails.ratios_at(draw, 1 - above)
        independent = errors[:, :, None] * np.eye(seen.shape[1])
        covariances = lasting + independent + ratios[:, None, None, None] * at_times
        squares = (gaps * np.linalg.solve(covariances, gaps[None, :, :, None])[..., 0]).sum(axis=2)
        logs = squares + np.linalg.slogdet(covariances)[1] + seen.sum(axis=1) * np.log(2 * np.pi)
        return logsumexp(-logs / 2, axis=0, b=weights[:, None])

    def _by_area(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._spec.design.group_parent, self._spec.design.group_shares * values)

    def _on_grid(self, values: np.ndarray | float) -> np.ndarray:
        """From the sampled areas to `sites` by times."""
        by_area = np.zeros(self._spec.data.n_areas)
        by_area[self._spec.design.sampled_areas] = values
        return self._spec.data.area_times.unstack(by_area)[self.sites]


def tail_quadrature(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities that crowd towards 0, and their weights in an integral from 0 to 1.

    It is the Gauss-Legendre rule in u, for the probability u³.
    """
    nodes, weights = roots_legendre(count)
    u = (nodes + 1) / 2
    return u**3, 1.5 * weights * u**2
