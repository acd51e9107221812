"""Data replicated from a fit, against which the checks judge the real data.

A posterior predictive check computes a statistic on the real responses, and on responses simulated
at each of some posterior draws (Gelman, Meng and Stern, 1996). Ordinarily a replicate keeps each
student's items and draws a new ability.

That fails in an *adaptive* test, where answers chose the later items: it would give hard items to
weak students, which the real test never did. The routing rule is unknown, but the likelihood
ignores it, so each student's posterior is right. A `Retest` draws abilities from those posteriors,
and two things then hold under any rule:

- The real answers, completed with answers at that ability, are distributed as a replicate in which
  everybody had every item.
- An item is chosen before it is answered. So its residual at that ability has mean 0 among those
  who had it, also when multiplied by a function of ability or by another item's residual.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import stats

from irtsae.data.responses.dependence import thinned
from irtsae.inference.fit import Fit
from irtsae.inference.prediction.plausible import draw_subscales
from irtsae.inference.prediction.replicates import answers_at, blocks, replicate
from irtsae.models.integral.likelihood import Population, Posteriors
from irtsae.models.items.curves import score_probabilities
from irtsae.models.specification import Specification
from irtsae.models.types import Draw

_BUDGET, _FEWEST, _MOST = 1e8, 100, 400  # cells simulated in all; replicates
_LEVEL = 1e-3  # the chance that booklets given at random show any selection
_LEAST_SELECTION = 0.1  # the mean residual ability of those who had an item, in SDs
_NODES = 256  # at which the items' curves are evaluated


class Replicator:
    """Makes `count` replicates of a fit's data, one at each of some evenly spaced `draws`."""

    def __init__(self, fit: Fit, count: int | None, random_seed: int | None) -> None:
        self.spec = fit.model.specification
        self.rng = fit.draws.generator(random_seed)
        self.draws = [fit.draws[k] for k in fit.draws.spread(replicate_count(self.spec, count))]
        self.adaptive = is_adaptive(fit)

    def data_sets(self) -> Iterator[np.ndarray]:
        """Responses at new abilities: to each student's items or, if adaptive, to all."""
        for draw in self.draws:
            yield replicate(self.spec, self.spec.population(draw), self.rng, self.adaptive)

    def retests(self) -> Iterator["Retest"]:
        return (Retest(self.spec, draw, self.rng) for draw in self.draws)

    def average(self, terms: Iterable[Sequence[np.ndarray]]) -> np.ndarray:
        """The mean of some like arrays, given for each draw in turn. None is stored."""
        return np.divide(sum(map(np.array, terms)), len(self.draws))


class Retest:
    """The students answer every item again, at abilities drawn from their posteriors.

    `abilities` is subscales by students, and `answers` students by items.
    """

    def __init__(self, spec: Specification, draw: Draw, rng: np.random.Generator) -> None:
        self._spec, self._state = spec, spec.population(draw)
        self.abilities = draw_subscales(spec.likelihood, self._state, rng).T
        self.answers = answers_at(spec, self._state.items, self.abilities, rng, True)

    @property
    def completed(self) -> np.ndarray:
        """The real answers, and the new ones to the items that were not given."""
        return np.where(self._spec.data.responses < 0, self.answers, self._spec.data.responses)

    @property
    def replicated(self) -> np.ndarray:
        """The new answers to the items that were given."""
        return np.where(self._spec.data.responses < 0, -1, self.answers)

    def residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The real and the new scores less those expected, and the expected score's slope in θ.

        Each is students, `thinned`, by items, and 0 where the item was not given.
        """
        nodes, step = np.linspace(self.abilities.min(), self.abilities.max(), _NODES, retstep=True)
        chances = score_probabilities(self._spec.items, self._state.items, nodes)
        curves = (np.arange(chances.shape[1]) @ chances).astype(np.float32)
        nearest = np.rint((self.abilities.T - nodes[0]) / step).astype(np.uint8)
        cells = np.arange(len(curves)), thinned(nearest[:, self._spec.items.subscale_of])
        real, expected = thinned(self._spec.data.responses), curves[cells]
        given = real >= 0
        return (
            given * (real - expected),
            given * (thinned(self.answers) - expected),
            given * np.gradient(curves, step, axis=1)[cells],
        )


def is_adaptive(fit: Fit) -> bool:
    """Whether answers predict which items were given, beyond what areas and covariates explain.

    With r the students' standardised residual abilities, some item's Σ r over the n who had it must
    be both significant and over 0.1 n.
    """
    spec = fit.model.specification
    if not answers_predict_items(spec.data.responses):
        return False
    state, posteriors = mean_posteriors(fit)
    residuals = ((posteriors.mean - state.means) / state.sigma)[spec.likelihood.answered]
    responses = spec.data.responses[spec.likelihood.answered]
    sums = score_counts(spec, responses, residuals[None] - residuals.mean())[0].sum(axis=1)
    n = (responses >= 0).sum(axis=0)
    chance = stats.norm.isf(_LEVEL / 2 / len(n)) * residuals.std() * np.sqrt(n)
    return bool((np.abs(sums) > np.maximum(chance, _LEAST_SELECTION * n)).any())


def answers_predict_items(responses: np.ndarray) -> bool:
    """Whether those who had some item differ from those who did not, on items that both had.

    No model enters, so a booklet whose items are wrongly calibrated does not pass for routing.
    """
    responses = thinned(responses)
    given = (responses >= 0).astype(float)
    n = np.maximum(given.sum(axis=0), 1)
    centred = given * (responses - (given * responses).sum(axis=0) / n)
    # A student's part in the covariance, summed over items i, of score i with having had item j.
    parts = given * centred.sum(axis=1, keepdims=True) - centred @ (given.T @ given / n[:, None])
    z = parts.sum(axis=0) / np.sqrt((parts**2).sum(axis=0) + 1e-6)
    return bool(np.abs(z).max() > stats.norm.isf(_LEVEL / 2 / len(z)))


def replicate_count(spec: Specification, asked: int | None) -> int:
    """The number asked for or, by default, fewer as the data grow."""
    return asked or int(np.clip(_BUDGET / spec.data.responses.size, _FEWEST, _MOST))


def mean_state(fit: Fit) -> Population:
    """The items and the students' priors at the posterior means."""
    return fit.model.specification.population(mean_draw(fit))


def mean_draw(fit: Fit) -> Draw:
    return fit.draws.means(fit.model.specification.state_names())


def mean_posteriors(fit: Fit) -> tuple[Population, Posteriors]:
    """The `mean_state`, and each student's posterior in it."""
    state, likelihood = mean_state(fit), fit.model.specification.likelihood
    return state, likelihood.posteriors(state, likelihood.generous_grid(state))


def sum_over_given(responses: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each student, the sum of a value of the items over those that they were given."""
    return np.concatenate([(responses[rows] >= 0) @ values for rows in blocks(len(responses))])


def score_counts(spec: Specification, responses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted counts, as sets of weights by items by scores. `weights` is sets by students."""
    counts = np.zeros((len(weights), *spec.items.cell_of.shape))
    for rows in blocks(len(responses)):
        block = weights[:, rows].astype(np.float32)
        for score in range(counts.shape[2]):
            counts[:, :, score] += block @ (responses[rows] == score).astype(np.float32)
    return counts
