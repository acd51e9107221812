"""How much the area means depend on the priors, by power-scaling (Kallioinen et al., 2024).

Raising the prior p to a power α reweights each posterior draw by p^(α − 1), so nothing is refitted.
The *sensitivity* is how fast an area's posterior then moves. And the derivative of any posterior
expectation by α is its covariance with log p, which gives the move in scores, and a test of it.
"""

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy import stats

from irtsae.checks.result import LEVEL, Check, require_fit
from irtsae.compare.decomposition import error_of_mean
from irtsae.errors import listing
from irtsae.inference.estimates.log_priors import log_priors
from irtsae.inference.estimates.summaries import area_columns
from irtsae.inference.fit import Fit
from irtsae.models.items.variables import item_priors

_POWERS = (0.99, 1.01)  # ArviZ's defaults
_BATCHES = 40
_AREAS_AT_ONCE = 16  # which keeps the work in the processor's cache


def prior_sensitivity(fit: Fit, *, threshold: float = 0.05) -> Check:
    """Measure how each area's posterior moves when the priors are raised to a power.

    The priors of the items and those of the population (coefficients and SDs) are scaled in turn.
    The normal distributions of areas, schools and students are the model itself, and stay as they
    are. So do any variables added to the PyMC graph.

    Parameters
    ----------
    threshold
        An area is flagged when its sensitivity is above this and beyond Monte Carlo error.

    Returns
    -------
    Check
        Its table has ``area, n, priors, sensitivity, shift, se_ratio, p_value, flagged``.
        ``sensitivity`` is that of ``az.psense``. ``shift``, in scores, and ``se_ratio`` say to
        first order how the estimate and its error would change if the priors counted double.
    """
    require_fit(fit, "prior_sensitivity", threshold=threshold)
    spec, priors = fit.model.specification, fit.model.priors
    densities = log_priors(fit.idata["posterior"].to_dataset(), priors, spec)
    means, of_items = spec.layers.areas.means(fit.draws.values), item_priors(spec.items)
    sets = {
        "population": [name for name in priors if name not in of_items],
        "items": [name for name in priors if name in of_items],
    }
    tables = [
        area_columns(spec.data)
        .assign(priors=label)
        .join(_effects(means, np.sum([densities[name].values for name in names], axis=0)))
        for label, names in sets.items()
        if names
    ]
    table = pd.concat([each[spec.data.exists] for each in tables], ignore_index=True)
    large = table["sensitivity"] > threshold
    table["flagged"] = large & (table["p_value"] < LEVEL / len(table))
    bad = table[table["flagged"]].sort_values("sensitivity", ascending=False)
    if len(bad):
        worst, areas = bad.iloc[0], bad["area"].unique()
        terms = _standard_moments(means[:, spec.data.area_labels.index(worst["area"])])
        culprit = max(
            sets[worst["priors"]],
            key=lambda name: np.linalg.norm(terms @ densities[name].values.ravel()),
        )
        message = (
            f"The means of {len(areas):,} area(s) depend on the priors, with sensitivity up to "
            f"{worst['sensitivity']:.2f}: {listing(areas)}. The prior that matters most is "
            f"{culprit} ~ {priors[culprit]}. Refit with another and compare the estimates."
        )
    elif large.any():
        message = (
            "No area's mean is shown to depend on the priors. For "
            f"{table['area'][large].nunique():,} the sensitivity is above {threshold:g} but within "
            "Monte Carlo error; more draws would settle it."
        )
    else:
        message = (
            f"No area's mean depends much on the priors: the largest sensitivity is "
            f"{table['sensitivity'].max():.3f}, against a threshold of {threshold:g}."
        )
    return Check("Prior sensitivity", bad.empty, message, table)


def _effects(means: np.ndarray, log_prior: np.ndarray) -> pd.DataFrame:
    """What scaling one sum of log-priors, as chains by draws, does to each column of `means`.

    Doubling the power multiplies each derivative by log 2. The p-value is for the derivatives of
    the mean and of the SD, against their Monte Carlo errors. What is constant stays as it is.
    """
    effects = np.tile([0.0, 0.0, 1.0, 1.0], (means.shape[1], 1))
    varies = (np.ptp(means, axis=0) > 1e-9 * np.abs(means[0])) & (np.ptp(log_prior) > 1e-9)
    if varies.any():
        weights = [np.exp(array_stats.power_scale_lw(log_prior, a, axis=(0, 1))) for a in _POWERS]
        for areas in np.array_split(np.flatnonzero(varies), -(-varies.sum() // _AREAS_AT_ONCE)):
            draws = means.T[areas]
            terms = _standard_moments(draws) * (log_prior - log_prior.mean()).ravel()
            slopes = terms.mean(axis=2)
            t = np.abs(slopes / error_of_mean(terms.T, _BATCHES).T).max(axis=0)
            effects[areas] = np.column_stack(
                [
                    _sensitivities(draws, weights),
                    np.log(2) * slopes[0] * draws.std(axis=1),
                    2 ** slopes[1],
                    np.minimum(4 * stats.t.sf(t, _BATCHES - 1), 1),  # two tests, each two-sided
                ]
            )
    return pd.DataFrame(effects, columns=["sensitivity", "shift", "se_ratio", "p_value"])


def _standard_moments(draws: np.ndarray) -> np.ndarray:
    """z and (z² − 1) / 2, whose expectations move as the mean does, in SDs, and as the log SD."""
    z = (draws - draws.mean(axis=-1, keepdims=True)) / draws.std(axis=-1, keepdims=True)
    return np.array([z, (z**2 - 1) / 2])


def _sensitivities(draws: np.ndarray, weights: list[np.ndarray]) -> np.ndarray:
    """How fast each row of `draws` moves with log₂ α, given the `weights` at each of `_POWERS`.

    This is `az.psense`, which sorts each row four times where this sorts it once. The distance
    depends on which end the distribution function starts from, so the larger counts.
    """
    order = draws.argsort(axis=1)
    widths = np.diff(np.take_along_axis(draws, order, axis=1), axis=1)
    rates = []
    for power, weight in zip(_POWERS, weights, strict=True):
        shares = (weight.ravel() / weight.sum())[order]
        both = _distance(widths, shares), _distance(widths[:, ::-1], shares[:, ::-1])
        rates.append(np.maximum(*both) / abs(np.log2(power)))
    return np.mean(rates, axis=0)


def _distance(widths: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The cumulative Jensen-Shannon distance between sorted draws and the same draws reweighted.

    With their distribution functions P and Q, and M = (P + Q) / 2, its square is
    ∫ P log₂(P / M) + Q log₂(Q / M) over ∫ P + Q.
    """
    p = np.arange(1, shares.shape[1]) / shares.shape[1]
    q = np.maximum(shares[:, :-1].cumsum(axis=1), 1e-300)
    total = p + q
    terms = p * np.log2(p) + q * np.log2(q) - total * np.log2(total / 2)
    return np.sqrt(np.maximum(np.vecdot(widths, terms), 0) / np.vecdot(widths, total))
