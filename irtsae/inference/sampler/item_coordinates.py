"""The coordinates in which an item is sampled, and the estimates of their constants.

Among students with mean ability μ, an item's share of right answers is about

    P = c + (1 − c) logistic(η),     η = ã (μ − b)

where ã is its `marginal_slope`. The responses fix P far more tightly than a, b or c, which can
trade off along a thin, bent ridge. So an item is sampled by y = logit P, by the part
h = −log(1 − c / P) that guessing supplies, and by log a. Then y = η + h exactly. Along the ridge
log a moves with g = h + log(1 − c), and each coordinate is taken less its regression on those
before it.

`ItemCoordinates` is that map, as a graph. The functions after it estimate its constants at a point
near the mode, as part of the `Pilot`. docs/computation.md has the formulas in full.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import LogOddsTransform
from pytensor.tensor.random.basic import NormalRV
from scipy.special import expit

from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.integral.likelihood import Population
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.items.variables import Estimated, ItemVariables
from irtsae.models.types import Numeric, Tensor, Term

_ROOT_AT_CENTRE = 3.0  # about four posterior SDs from where the softplus bends
_WIDE_SD = 10.0
_LOGITS_PER_PROBIT = 1.7
_BLOCK = 20_000  # students at a time, so that the responses are not copied whole
_LEAST_LINEARITY = 0.1


def marginal_slope(slope: Numeric, attenuation: Numeric) -> Numeric:
    """ã = D a / √(1 + attenuation (D a)²): the slope of logit P on the students' mean ability.

    It is exact for a probit curve and normal abilities, where `attenuation` is their variance.
    """
    return slope * (1 + attenuation * slope**2) ** -0.5


class ItemCoordinates:
    """Reparameterises the items' variables, as far as their priors have the usual transforms.

    Attributes
    ----------
    difficulties, guessing
        Those that are sampled by y and by h; None where they keep PyMC's coordinates.
    """

    def __init__(
        self, space: Reparameterisation, items: ItemVariables, scaling_constant: float
    ) -> None:
        self._space, b, c = space, items.difficulties, items.guessing
        self.difficulties = b if b and space.is_unbounded(b.variable) else None
        usual = c and isinstance(space.transform(c.variable), LogOddsTransform)
        self.guessing = c if usual else None

        free_h = self._guessed_part(self.guessing) if self.guessing else 0.0
        h: Term = 0.0
        g: Term = 0.0
        if c:
            h = self._of_all_items(c, free_h) if self.guessing else -pt.log1p(-space.at(items.c))
            g = self._ridge_position(h)
            if a := items.slopes:
                space[a.variable] += (space.input("log_a_on_g") * g)[a.selector]
        slopes, log_share = space.at(items.a), None
        if self.difficulties:
            log_share = self._place_difficulties(self.difficulties, scaling_constant * slopes, h, g)
        if self.guessing:
            self._place_guessing(self.guessing, free_h, log_share)
        if items.steps and space.is_unbounded(items.steps.variable):
            self._place_steps(items.steps, slopes)

    def _guessed_part(self, guessing: Estimated) -> Tensor:
        """h, from a coordinate for its root: near 0, log h would have a steep upper wall.

        The Jacobian to logit c has a factor (1 − c / P) / (1 − c), which that to η undoes.
        """
        space = self._space
        x = space[guessing.variable] + _ROOT_AT_CENTRE
        root = pt.softplus(x) / np.logaddexp(0, _ROOT_AT_CENTRE)
        h = space.input("h_centre")[guessing.selector] * root**2
        space.log_jacobian += (pt.log(h / -pt.expm1(-h) / root) - pt.softplus(-x)).sum()
        return h

    def _ridge_position(self, h: Tensor) -> Tensor:
        """g − g₀, bent so that it levels off where the ridge ends."""
        pilot = self._space.input
        g = h + pt.log1p(pilot("share_centre") * pt.expm1(-h)) - pilot("g_centre")
        return -pt.log1p(pilot("g_linearity") * pt.expm1(-g)) / pilot("g_linearity")

    def _place_difficulties(self, b: Estimated, slopes: Tensor, h: Term, g: Term) -> Tensor:
        """Set b from y. Returns log P for the items that are sampled by it, and else 0."""
        space, pilot, chosen = self._space, self._space.input, b.selector
        slope = marginal_slope(slopes, pilot("attenuation"))
        predicted = pilot("y_on_g") * g + pilot("y_on_slope") * (slope - pilot("slope_centre"))
        chosen_slope, ability = slope[chosen], pilot("ability_mean")[chosen]
        guessed = (pilot("by_share") * h)[chosen]
        # Like a level, y is its BLUP plus √g1 z, or few responses would leave a funnel.
        mu, sigma = self._normal_prior(b.variable)
        estimate = Estimate(pilot("y_estimate")[chosen], pilot("y_precision")[chosen])
        z = space[b.variable] + predicted[chosen]
        y = space.blup(
            z, estimate, guessed + chosen_slope * (ability - mu), (chosen_slope * sigma) ** 2
        )
        space[b.variable] = ability - (y - guessed) / chosen_slope
        space.log_jacobian -= pt.log(chosen_slope).sum()
        return -pilot("by_share") * pt.softplus(-self._of_all_items(b, y))

    def _place_guessing(self, c: Estimated, h: Tensor, log_share: Tensor | None) -> None:
        """Set logit c from c = P (1 − exp(−h))."""
        log_c = pt.log(-pt.expm1(-h)) + (0.0 if log_share is None else log_share[c.selector])
        self._space[c.variable] = log_c - pt.log(-pt.expm1(log_c))

    def _place_steps(self, steps: Estimated, slopes: Tensor) -> None:
        """The responses fix a d, the step in logits, whatever the slope."""
        slope = slopes[steps.selector]
        self._space[steps.variable] /= slope
        self._space.log_jacobian -= pt.log(slope).sum()

    def _of_all_items(self, parameter: Estimated, values: Tensor) -> Tensor:
        """A vector over all items, with `values` for those that estimate the parameter, else 0."""
        if isinstance(parameter.selector, slice):
            return values
        return pt.zeros_like(self._space.input("by_share"))[parameter.selector].set(values)

    def _normal_prior(self, variable: Tensor) -> tuple[Term, Term]:
        """A variable's prior mean and SD; those of a wide prior if it is not normal."""
        node = variable.owner
        if not isinstance(node.op, NormalRV):
            return 0.0, _WIDE_SD
        mean, sd = node.op.dist_params(node)
        return self._space.at(mean), self._space.at(sd)


class ItemPosition(NamedTuple):
    """y, h, ã and g of every item, and its P where that is a coordinate (else 0)."""

    y: np.ndarray
    h: np.ndarray
    marginal_slope: np.ndarray
    g: np.ndarray
    share: np.ndarray


def item_position(items: ItemSet, values: ItemParameters, pilot: Pilot) -> ItemPosition:
    """The inverse of `ItemCoordinates`, before its regressions."""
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
