"""How much the area means depend on the priors, by power-scaling (Kallioinen et al., 2024).

Raising the prior p to a power α reweights each posterior draw by p^(α − 1), so nothing is refitted.
The *sensitivity* is how fast an area's posterior then moves. And the derivative of any posterior
expectation by α is its covariance with log p, which gives the move in scores, and a test of it.
"""

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy import stats

from irtsae.checks.result import (
    Check,
    check_of_fit,
    flagged,
    verdict,
)
from irtsae.compare.decomposition import error_of_mean
from irtsae.errors import listing
from irtsae.inference.estimates.summaries import area_columns
from irtsae.inference.fit import Fit
from irtsae.inference.prediction.pointwise import log_priors
from irtsae.models.items.variables import item_priors

_POWERS = (0.99, 1.01)  # ArviZ's defaults
_BATCHES = 40


@check_of_fit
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
    table["flagged"] = flagged(table, large)
    ranked = table.sort_values(["flagged", "sensitivity"], ascending=False)
    worst, areas = ranked.iloc[0], ranked["area"][ranked["flagged"]].unique()
    terms = _standard_moments(means[:, spec.data.area_labels.index(worst["area"])])
    culprit = max(
        sets[worst["priors"]],
        key=lambda name: np.linalg.norm(terms @ densities[name].values.ravel()),
    )
    return verdict(
        "Prior sensitivity",
        table,
        (
            len(areas),
            f"The means of {len(areas):,} area(s) depend on the priors, with sensitivity up to "
            f"{worst['sensitivity']:.2f}: {listing(areas)}. The prior that matters most is "
            f"{culprit} ~ {priors[culprit]}. Refit with another and compare the estimates.",
        ),
        (
            large.any() and not len(areas),
            "No area's mean is shown to depend on the priors. For "
            f"{table['area'][large].nunique():,} the sensitivity is above {threshold:g} but within "
            "Monte Carlo error; more draws would settle it.",
        ),
        (
            not large.any(),
            f"No area's mean depends much on the priors: the largest sensitivity is "
            f"{worst['sensitivity']:.3f}, against a threshold of {threshold:g}.",
        ),
    )


def _effects(means: np.ndarray, log_prior: np.ndarray) -> pd.DataFrame:
    """What scaling one sum of log-priors, as chains by draws, does to each column of `means`.

    The sensitivity is ArviZ's: the cumulative Jensen-Shannon distance that the posterior moves, per
    unit of log₂ α. Doubling the power multiplies each derivative by log 2. The p-value is for the
    derivatives of the mean and of the SD, against their Monte Carlo errors. What is constant stays
    as it is.
    """
    effects = np.tile([0.0, 0.0, 1.0, 0.0], (means.shape[1], 1))
    if np.ptp(log_prior) > 1e-9:
        weights = [np.exp(array_stats.power_scale_lw(log_prior, a, axis=(0, 1))) for a in _POWERS]
        for area in np.flatnonzero(np.ptp(means, axis=0) > 1e-9 * np.abs(means[0])):
            draws = means[:, area].astype(float)
            terms = (_standard_moments(draws) * (log_prior - log_prior.mean()).ravel()).T
            slopes = terms.mean(axis=0)
            effects[area] = (
                array_stats.power_scale_sense(draws.reshape(log_prior.shape), *weights, *_POWERS),
                np.log(2) * slopes[0] * draws.std(),
                2 ** slopes[1],
                np.abs(slopes / error_of_mean(terms, _BATCHES)).max(),
            )
    table = pd.DataFrame(effects[:, :3], columns=["sensitivity", "shift", "se_ratio"])
    # The last column is the larger t of two tests, each of them two-sided.
    return table.assign(p_value=np.minimum(4 * stats.t.sf(effects[:, 3], _BATCHES - 1), 1))


def _standard_moments(draws: np.ndarray) -> np.ndarray:
    """z and (z² − 1) / 2, whose expectations move as the mean does, in SDs, and as the log SD."""
    z = (draws - draws.mean()) / (draws.std() or 1)
    return np.array([z, (z**2 - 1) / 2])
