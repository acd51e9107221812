"""Cross-validation that leaves out whole areas, for choosing among the area layers.

What an area's responses say of its sample's level is taken as a normal estimate. At each draw its
density is found with the area's own effects integrated out, so the importance ratios only have to
remove its part in what all areas share.
"""

import numpy as np
import xarray as xr
from arviz_stats.utils import ELPDData, ELPDDataLOO
from scipy.special import logsumexp, roots_legendre
from threadpoolctl import threadpool_limits

from irtsae.checks.cross_validation import leave_out
from irtsae.checks.replicates import mean_state
from irtsae.checks.result import require_count, require_fit
from irtsae.errors import IrtsaeError, listing, warn
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.pointwise import thinned
from irtsae.inference.fit import Fit
from irtsae.models.group_likelihood import score_and_information
from irtsae.models.specification import Specification
from irtsae.models.types import Draw

_TAIL_NODES = 24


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
    require_fit(fit, "loo_areas")
    require_count("draws", draws)
    spec, posterior = fit.model.specification, thinned(fit.idata["posterior"].to_dataset(), draws)
    if not spec.design.has_area_layer:
        raise IrtsaeError("loo_areas needs several areas. Name their column with area=.")
    estimates = _Estimates(fit)
    with threadpool_limits(1):
        values = np.array([estimates.log_density(draw) for draw in Draws(posterior)])
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    elpd, fitted, pareto_k = leave_out(values.T.reshape(-1, *shape), np.ones(values.shape[1]))
    labels = np.array(spec.data.site_labels)[estimates.sites]
    good_k = min(1 - 1 / np.log10(len(values)), 0.7)
    if (unreliable := pareto_k > good_k).any():
        warn(
            f"Pareto k is above {good_k:.2f} for {unreliable.sum():,} of {len(labels):,} areas "
            f"({listing(labels[unreliable])}), so their part of elpd is too hopeful. That is usual "
            "for an outlier, or an area almost alone in its region. Try draws=None."
        )
    return ELPDDataLOO(
        elpd=float(elpd.sum()), se=float(np.sqrt(len(elpd)) * elpd.std(ddof=1)),
        p=float((fitted - elpd).sum()), n_samples=len(values), n_data_points=len(elpd), scale="log",
        warning=bool(unreliable.any()), good_k=good_k,
        elpd_i=xr.DataArray(elpd, {"area": labels}, "area", name="elpd_i"),
        pareto_k=xr.DataArray(pareto_k, {"area": labels}, "area", name="pareto_k"),
    )  # fmt: skip


class _Estimates:
    """The unshrunk level of each area's sample, in scores. `sites` are those that have any."""

    def __init__(self, fit: Fit) -> None:
        self._spec = spec = fit.model.specification
        design, likelihood, state = spec.design, spec.likelihood, mean_state(fit)
        moments = likelihood.posteriors(state, likelihood.generous_grid(state))
        score, information = score_and_information(
            design, moments.mean - state.means, moments.variance, state.sigma, likelihood.answered
        )
        information, (origin, unit) = np.where(information > 0, information, np.inf), spec.scale
        # A school in which nobody answered counts with its fitted level.
        levels = np.bincount(design.group_index, design.student_shares * state.means)
        self._levels = origin + unit * self._by_area(levels + score / information)
        self._noise = unit**2 * self._by_area(design.group_shares / information)
        self.sites = np.unique(design.sampled_sites[self._noise > 0])
        self._seen = self._on_grid(self._noise) > 0

    def log_density(self, draw: Draw) -> np.ndarray:
        """Of each site's estimates, given all the other sites."""
        spec, seen = self._spec, self._seen
        layers, new = spec.layers, spec.layers.new_areas(draw)
        unit = layers.points_per_unit(draw)
        gaps = (
            self._levels - self._by_area(layers.group_means(draw)) + unit * (new.fitted - new.mean)
        )
        gaps, scale = self._on_grid(gaps) * seen, self._on_grid(unit * new.ratio) * seen
        both = scale[:, :, None] * scale[:, None]
        noise = np.where(seen, self._on_grid(self._noise + unit**2 * new.passing), 1.0)
        lasting = self._on_grid(new.lasting).max(axis=1)[:, None, None]
        rest = lasting * both + noise[:, :, None] * np.eye(seen.shape[1])
        own = new.own * both * (layers.time.correlations(draw) if layers.time else 1.0)
        ratios, weights = _variance_ratios(spec, draw)
        covariances = rest + ratios[:, None, None, None] * own
        squares = (gaps * np.linalg.solve(covariances, gaps[None, :, :, None])[..., 0]).sum(axis=2)
        logs = squares + np.linalg.slogdet(covariances)[1] + seen.sum(axis=1) * np.log(2 * np.pi)
        return logsumexp(-logs / 2, axis=0, b=weights[:, None])

    def _by_area(self, values: np.ndarray) -> np.ndarray:
        design = self._spec.design
        return np.bincount(design.group_parent, design.group_shares * values)

    def _on_grid(self, values: np.ndarray | float) -> np.ndarray:
        """From the sampled areas to `sites` by times."""
        data, found = self._spec.data, np.zeros(self._spec.data.n_areas)
        found[self._spec.design.sampled_areas] = values
        return found.reshape(data.n_sites, -1)[self.sites]


def _variance_ratios(spec: Specification, draw: Draw) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature over a site's variance, in units of σ²_u. Its nodes crowd into the upper
    tail."""
    if spec.layers.tails is None:
        return np.ones(1), np.ones(1)
    tails, weights = tail_quadrature(_TAIL_NODES)
    return spec.layers.tails.ratios_at(draw, 1 - tails), weights


def tail_quadrature(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities that crowd towards 0, and their weights in an integral from 0 to 1."""
    nodes, weights = roots_legendre(count)
    roots = (nodes + 1) / 2
    return roots**3, 1.5 * weights * roots**2
