"""The constants of `item_coordinates`, estimated at a point near the mode."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from irtsae.inference.sampler.item_coordinates import marginal_slope
from irtsae.inference.sampler.reparameterisation import Pilot
from irtsae.models.integral.likelihood import Population
from irtsae.models.items.item_set import ItemParameters, ItemSet

_LOGITS_PER_PROBIT = 1.7
_BLOCK = 20_000  # students at a time, so that the responses are not copied whole
_LEAST_LINEARITY = 0.1


class ItemPosition(NamedTuple):
    """y, h, ã and g of every item, and its P where that is a coordinate (else 0)."""

    y: np.ndarray
    h: np.ndarray
    marginal_slope: np.ndarray
    g: np.ndarray
    share: np.ndarray


def item_position(items: ItemSet, values: ItemParameters, pilot: Pilot) -> ItemPosition:
    """The inverse of the map in `item_coordinates`, before its regressions."""
    slope = marginal_slope(items.scaling_constant * values.a, pilot["attenuation"])
    eta, by_share = slope * (pilot["ability_mean"] - values.b), pilot["by_share"]
    odds = values.c / (1 - values.c)
    h = np.log1p(odds * (1 + by_share * np.exp(np.minimum(-eta, 600))))  # c / (P − c), or c's odds
    y = eta + by_share * h
    share = by_share * expit(y)
    return ItemPosition(y, h, slope, h + np.log1p(share * np.expm1(-h)), share)


def first_item_pilot(items: ItemSet, responses: np.ndarray) -> Pilot:
    """No regressions yet, and what the responses tell of each y: the binomial n P (1 − P)."""
    possible = (responses >= 0).sum(axis=0) * items.max_scores
    share = (np.maximum(responses, 0).sum(axis=0) + 0.5) / (possible + 1)
    pilot = {name: np.zeros(len(share)) for name in ("log_a_on_g", "y_on_g", "y_on_slope")}
    return pilot | {"y_precision": possible * share * (1 - share)}


def item_centres(
    items: ItemSet,
    responses: np.ndarray,
    state: Population,
    y_precision: np.ndarray,
    by_share: bool,
) -> Pilot:
    """The constants that put the coordinates of y and h at 0 in `state`.

    With `by_share`, the items that estimate both b and c are sampled by their P.
    """
    mean, variance = _abilities_by_item(responses, state)
    if state.profile:
        mean = mean + state.profile.offsets.mean(axis=0)[items.subscale_of]
        variance = variance * state.profile.covariance.diagonal()[items.subscale_of]
    pilot = {
        "ability_mean": mean,
        # An item with several steps is attenuated like a steeper one.
        "attenuation": variance * items.max_scores / _LOGITS_PER_PROBIT**2,
        "by_share": (np.isnan(items.fixed.b) & np.isnan(items.fixed.c)) * float(by_share),
    }
    at = item_position(items, state.items, pilot)
    signal = np.exp(-at.g) * at.marginal_slope * np.sqrt(y_precision)
    return pilot | {
        "y_estimate": at.y,
        "h_centre": at.h,
        "share_centre": at.share,
        "g_centre": at.g,
        "slope_centre": at.marginal_slope,
        "g_linearity": np.maximum(signal / (1 + signal), _LEAST_LINEARITY),
    }


def item_regressions(
    precision: np.ndarray, scales: np.ndarray, g_per_step: np.ndarray, slope_per_step: np.ndarray
) -> tuple[Pilot, np.ndarray]:
    """Regress log a on g, and y on ã and g. Also returns the residual SDs, items by coordinates.

    `precision` holds each item's 3 × 3 block for its coordinates of c, a and b, in units of their
    `scales`. The other two are the derivatives of g and ã by the first two coordinates.
    """
    values, vectors = np.linalg.eigh(precision)
    covariance = (vectors / np.maximum(np.abs(values), 1e-4)[:, None]) @ vectors.mT
    root = scales[:, :, None] * np.linalg.cholesky(covariance)
    sds = root[:, range(3), range(3)]
    a_on_c, b_on_a = root[:, 1, 0] / sds[:, 0], root[:, 2, 1] / sds[:, 1]
    b_on_c = root[:, 2, 0] / sds[:, 0] - b_on_a * a_on_c
    pilot = {"log_a_on_g": a_on_c / g_per_step, "y_on_g": b_on_c / g_per_step}
    return pilot | {"y_on_slope": b_on_a / slope_per_step}, sds


def _abilities_by_item(responses: np.ndarray, state: Population) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of θ among the students who had each item."""
    powers = np.vander(state.means, 3, increasing=True)
    sums = np.zeros((responses.shape[1], 3))
    for k in range(0, len(powers), _BLOCK):
        sums += (responses[k : k + _BLOCK] >= 0).T @ powers[k : k + _BLOCK]
    _, mean, square = (sums / np.maximum(sums[:, :1], 1)).T
    return mean, square - mean**2 + state.variance
