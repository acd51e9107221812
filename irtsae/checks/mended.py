"""For each way in which a model can fail, how the estimates would move if it were mended.

Sampling the mended model would take too long, so it is approximated at the level of the areas. The
items stay at their posterior means, and the areas' direct estimates are smoothed by an EBLUP, once
as the model is and once as it would be. Only the difference, a `Move`, is used, so most of the
approximation's error cancels. docs/validation.md sets the moves against fitting again.

Estimates are arrays of two rows here: each area's estimate, and its MSE.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats
from scipy.special import logsumexp, ndtri, roots_hermitenorm, softmax

from irtsae.checks.areas import context_regression, eblup_of, residuals_by_site
from irtsae.checks.cross_validation import tail_quadrature
from irtsae.checks.replicates import mean_draw, mean_posteriors
from irtsae.checks.result import TooFewError
from irtsae.compare.area_route import obstacle, plain_eblup
from irtsae.compare.comparison import Comparison
from irtsae.compare.fay_herriot.eblup import AreaEstimates, eblup
from irtsae.compare.moments import Direct, of_moments
from irtsae.compare.subtests import Subtest, of_subscale, without_items
from irtsae.data.geography.graph import NeighbourGraph
from irtsae.inference.estimates.drift import LEAST_RESPONSES, Drift
from irtsae.inference.fit import Fit
from irtsae.inference.prediction.plausible import ability_moments
from irtsae.models.specification import Specification

_METHOD = "adjusted-reml"  # so that a variance of 0 between the areas cannot hide every move
_LEAST_RELIABILITY = 0.4  # of a test; below it, the totals say too little of the shape
_LEAST_AREAS = 5  # to estimate a variance between them
_SCALE_NODES, _ABILITY_NODES = 32, 15
_THIN_TAIL = 0.005  # of students; the score of a smaller share is too uncertain to go by


class Move(NamedTuple):
    """How each area's estimate would move, in scores, and the ratio of its new error to its old."""

    shift: np.ndarray
    se_ratio: np.ndarray


def _move(old: np.ndarray, new: np.ndarray) -> Move:
    """An area that either lacks stays as it is."""
    with np.errstate(all="ignore"):
        ratio = np.sqrt(new[1] / old[1])
    return Move(np.nan_to_num(new[0] - old[0]), np.where(np.isfinite(ratio), ratio, 1.0))


def direct_estimates(fit: Fit, test: Subtest | None = None) -> Direct:
    """At the posterior means, with pooled variances. By default they are from the whole test."""
    spec = (test := test or Subtest(fit.model.specification)).spec
    theta = ability_moments(spec.likelihood, spec.design, [test.state(mean_draw(fit))], "areas")
    return of_moments(spec, [theta], ["pooled"])["pooled"].direct()


def _smoothed(spec: Specification, direct: Direct) -> np.ndarray:
    """Estimates of the fit's target. Areas too few for an EBLUP keep their direct ones."""
    if obstacle(spec, _METHOD):
        return direct.to_target(spec, direct.estimate, direct.variance)
    return direct.to_target(spec, *_rows(plain_eblup(spec, direct, _METHOD)))


def _rows(model: AreaEstimates) -> np.ndarray:
    return np.array([model.estimate, model.mse])


def _move_of_target(fit: Fit, y: np.ndarray, old: np.ndarray, new: np.ndarray) -> Move:
    """From two estimates of the model means, on a scale where the direct estimates are `y`."""
    spec, direct = fit.model.specification, direct_estimates(fit)._replace(estimate=y)
    return _move(direct.to_target(spec, *old), direct.to_target(spec, *new))


def dropping_items(fit: Fit, names: Sequence[str]) -> Move:
    """Without these items. Where they set the scale or link the times, the free items follow."""
    spec, data = fit.model.specification, fit.model.data
    dropped = np.isin(spec.items.names, names)
    for of_scale in (dropped[spec.items.subscale_of == k] for k in range(spec.items.n_subscales)):
        if of_scale.mean() > 0.5:
            raise TooFewError(
                f"{of_scale.sum()} of the {len(of_scale)} items of a scale are at fault, so the "
                "rest are too few to go by. Mend the items or their model, fit again, and compare "
                "the estimates."
            )
    tests = Subtest(spec), without_items(spec, dropped)
    move = _move(*(_smoothed(test.spec, direct_estimates(fit, test)) for test in tests))
    free = np.isnan(spec.items.fixed.b)
    if not free.any() or (free.all() and data.times is None):  # no level rests on only some items
        return move
    # The free items were held, so each time's common shift must be that of its anchors alone.
    common = np.bincount(data.time_index, data.weights * move.shift[data.area_index], data.n_times)
    common /= np.maximum(np.bincount(data.time_index, data.weights, data.n_times), 1e-300)
    correction = _relinking(fit, dropped, free) - common
    return move._replace(shift=move.shift + correction[data.area_times.time])


def _relinking(fit: Fit, dropped: np.ndarray, free: np.ndarray) -> np.ndarray:
    """How each time's level moves, in scores, when the `dropped` items no longer anchor it.

    Free items follow the level, so only *anchors* hold it: fixed items, and those given at several
    times. Each subscale has anchors of its own.
    """
    spec, moves = fit.model.specification, np.zeros(fit.model.data.n_times)
    drift = fit.estimator.linking.drift
    for k, weight in enumerate(spec.subscale_weights):
        anchors = (~free | ((drift.counts > 0).sum(axis=0) > 1)) & (spec.items.subscale_of == k)
        if (lost := anchors & dropped).any():
            cells = anchors & ~np.isnan(drift.shifts)
            old, old_rank = _linked_levels(drift, cells, free)
            new, new_rank = _linked_levels(drift, cells & ~lost, free)
            if dropped[anchors].mean() > 0.5 or new_rank < old_rank or not cells[:, lost].any():
                raise TooFewError(
                    f"{lost.sum()} of the {anchors.sum()} items that set the scale or link the "
                    f"times are at fault, and too few others have {LEAST_RESPONSES} responses. "
                    "Mend or free them, fit again, and compare the estimates."
                )
            moves += weight * (new - old)
    return spec.scale[1] * moves


def _linked_levels(drift: Drift, cells: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, int]:
    """The times' moves δ from these `cells` of times by items, and the rank that they have.

    With e_ti an item's difficulty at time t less the fitted one, and β_i the move of a free item's,
    δ_t − β_i = −e_ti by weighted least squares. The β are eliminated from the normal equations.
    """
    w, e = drift.weights * cells, np.where(cells, drift.shifts, 0.0)
    absorbed = w * free / np.maximum(w.sum(axis=0), 1e-300)
    normal = np.diag(w.sum(axis=1)) - absorbed @ w.T
    inverse, rank = linalg.pinvh(normal, atol=1e-9 * w.sum(), return_rank=True)
    return inverse @ (absorbed @ (w * e).sum(axis=0) - (w * e).sum(axis=1)), rank


def averaging_sets(fit: Fit, sets: Sequence[Sequence[str]]) -> Move:
    """With each set of items measured apart, and the sets averaged: any subscales by their weights.

    The average's gap from the direct estimate is mostly measurement error where sets are short. So
    the gaps are first shrunk towards their mean, by an EBLUP of their own.
    """
    spec, old = fit.model.specification, direct_estimates(fit)
    if spec.layers.subscales:
        weights = spec.subscale_weights
        tests = (of_subscale(spec, k) for k in range(len(weights)))
    else:
        weights = np.full(len(sets), 1 / len(sets))
        tests = (without_items(spec, ~np.isin(spec.items.names, names)) for names in sets)
    estimates, _, measurement = np.swapaxes([direct_estimates(fit, test) for test in tests], 0, 1)
    gap = weights @ estimates - old.estimate
    noise = np.maximum(weights**2 @ measurement - old.measurement, 1e-6 * old.measurement)
    if np.isfinite(gap).sum() >= _LEAST_AREAS:
        shrunk = eblup(gap, noise, np.ones((len(gap), 1)))
        gap, noise = shrunk.estimate, shrunk.g1
    new = Direct(
        old.estimate + np.nan_to_num(gap), old.sampling, old.measurement + np.nan_to_num(noise)
    )
    return _move(_smoothed(spec, old), _smoothed(spec, new))


def _deleted_residuals(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each direct estimate less what the other areas predict for it, from the area model's `table`.

    With the shrinkage B, that is (direct − EBLUP) / B. Then come its sampling variance ψ, and the
    variance ψ (1 − B) / B of the area's true mean around the prediction.
    """
    y, psi, estimate, shrinkage = table[["direct", "variance", "eblup", "shrinkage"]].to_numpy().T
    shrinkage = shrinkage.clip(1e-9, 0.99)
    return (y - estimate) / shrinkage, psi, psi * (1 - shrinkage) / shrinkage


def heavy_tails(fit: Fit, comparison: Comparison | None) -> Move:
    """With Student-t area effects, whose scale and degrees of freedom ν are the likeliest.

    A t is a normal whose variance is multiplied by ν / χ²_ν. Given that variance v, an area keeps
    the share v / (v + ψ) of its residual, so its posterior is a mixture over a quadrature for v.
    """
    table = eblup_of(fit, comparison).table
    gap, psi, prior = _deleted_residuals(table)
    below, weights = tail_quadrature(_SCALE_NODES)

    def mixture(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Areas by nodes: the share, and the log density of the residual. NaN without a sample."""
        scale, df = np.exp(logs)
        variance = np.outer(scale * prior, df / stats.chi2.ppf(below, df))
        total = variance + psi[:, None]
        return variance / total, np.log(weights) - (np.log(total) + gap[:, None] ** 2 / total) / 2

    best = optimize.minimize(
        lambda logs: -logsumexp(mixture(logs)[1][~np.isnan(gap)], axis=1).sum(),
        np.log([0.7, 6]),
        bounds=np.log([(0.01, 100), (2, 100)]),
    )
    shares, densities = mixture(best.x)
    chances = softmax(densities, axis=1)
    share = (chances * shares).sum(axis=1)
    spread = (chances * (shares - share[:, None]) ** 2).sum(axis=1)
    normal = prior / (prior + psi)
    estimation = (table["mse"] - table["g1"]).to_numpy()  # of the model: the same in both
    old = np.array([normal * gap, normal * psi + estimation])
    new = np.array([share * gap, share * psi + spread * gap**2 + estimation])
    return _move_of_target(fit, gap, old, new)


def no_shrinkage(fit: Fit, labels: Sequence[str]) -> Move:
    """With these areas at their direct estimates."""
    spec, direct = fit.model.specification, direct_estimates(fit)
    means = spec.layers.areas.means(fit.draws.values).astype(float)
    old = np.array([means.mean(axis=0), means.var(axis=0, ddof=1)])
    chosen = np.isin(spec.data.area_labels, labels) & np.isfinite(direct.estimate)
    return _move(
        old, np.where(chosen, direct.to_target(spec, direct.estimate, direct.variance), old)
    )


def adding_context(fit: Fit, comparison: Comparison | None) -> Move:
    """With the areas' means of the student terms as covariates."""
    model = context_regression(fit, comparison)
    without = eblup(model.y, model.psi, model.plain)
    return _move_of_target(fit, model.y, _rows(without), _rows(model.full))


def adding_neighbours(fit: Fit, comparison: Comparison | None, graph: NeighbourGraph) -> Move:
    """With the mean residual of an area's neighbours as a covariate."""
    table, touching = eblup_of(fit, comparison).table, graph.symmetric > 0
    gap, psi, _ = _deleted_residuals(table)
    sums, counts = residuals_by_site(fit, table)
    # One more neighbour, with a residual of 0, shrinks a mean of few.
    nearby = touching @ sums / (touching @ counts + 1)
    x = np.c_[np.ones(len(gap)), nearby[fit.model.data.area_times.site]]
    old, new = (_rows(eblup(gap, psi, covariates, _METHOD)) for covariates in (x[:, :1], x))
    return _move_of_target(fit, gap, old, new)


def doubled_priors(fit: Fit, sensitivity: pd.DataFrame) -> Move:
    """From the table of `prior_sensitivity`, with both its sets of priors."""
    labels = pd.CategoricalDtype(fit.model.data.area_labels)
    areas = sensitivity.groupby(sensitivity["area"].astype(labels), observed=False)
    return Move(areas["shift"].sum().to_numpy(), areas["se_ratio"].prod().to_numpy())


def observed_shape(fit: Fit, bands: pd.DataFrame) -> tuple[Move, float]:
    """With ability stretched until the totals have their observed distribution; and about the most
    by which the share of students below a score is off. `bands` are the predictive check's rows.

    The stretch is an equipercentile map: a student at the normal score of a band's observed
    cumulative share belongs at that of its expected share. It is averaged over each area's normal
    distribution by Gauss-Hermite quadrature.
    """
    spec, (state, theta) = fit.model.specification, mean_posteriors(fit)
    cumulative = bands[["observed", "expected"]].cumsum().to_numpy().T
    usable = ((cumulative > _THIN_TAIL) & (cumulative < 1 - _THIN_TAIL)).all(axis=0)
    centre = np.average(state.means, weights=spec.data.weights)
    sd = np.sqrt(
        np.average((state.means - centre) ** 2, weights=spec.data.weights) + state.variance
    )
    shift = np.zeros(spec.data.n_areas)
    if usable.any():
        nodes, weights = roots_hermitenorm(_ABILITY_NODES)
        means = spec.layers.areas.means(fit.draws.values).mean(axis=0)
        levels = (means - spec.scale[0]) / spec.scale[1]
        z = (levels[:, None] - centre + np.sqrt(state.variance) * nodes) / sd
        observed, expected = ndtri(cumulative[:, usable])
        stretch = np.interp(z, observed, expected - observed)
        shift = spec.scale[1] * sd * np.average(stretch, axis=1, weights=weights)
    # The test's error smooths the totals: a kurtosis shows in them times the reliability squared.
    reliability = max(1 - theta.variance[spec.data.answered].mean() / sd**2, _LEAST_RELIABILITY)
    return Move(shift, np.ones(len(shift))), np.ptp(cumulative, axis=0).max() / reliability**2
