"""A model's students as some of its items alone would measure them.

A subscale's EBLUP, and the fit of its items, must not lean on the other subscales' responses; and
the impact of a faulty item is found by going without it. Only the likelihood and the students'
priors differ for that. The data, the design and the draws stay those of the whole fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from irtsae.models.integral.likelihood import Likelihood, Population
from irtsae.models.specification import Specification
from irtsae.models.types import Draw


class Subtest(NamedTuple):
    """A `spec` whose likelihood has only some responses. `Subtest(spec)` is the whole test.

    For a `subscale`, that likelihood is of one ability, and has columns for its `items` alone.
    """

    spec: Specification
    items: np.ndarray | slice = slice(None)
    subscale: int | None = None

    def state(self, draw: Draw) -> Population:
        """The items and the students' priors at one draw, as the likelihood takes them.

        A subscale's residual is σ (loading x + specific ε), whose SD is σ √(loading² + specific²).
        It is given the shape of the general ability x.
        """
        state, k = self.spec.population(draw), self.subscale
        if k is None or state.profile is None:
            return state
        items = type(state.items)(*(values[self.items] for values in state.items))
        return Population(
            items._replace(d=items.d[:, : self.spec.likelihood.items.fixed.d.shape[1]]),
            state.subscale_means[:, k],
            state.sigma * np.hypot(state.profile.loadings[k], state.profile.specifics[k]),
            state.shapes,
        )


def of_subscale(spec: Specification, k: int) -> Subtest:
    """Subscale k, measured by its items. A test of one ability is its only subscale."""
    if spec.items.n_subscales == 1:
        return Subtest(spec)
    items = np.flatnonzero(spec.items.subscale_of == k)
    likelihood = Likelihood(spec.data.responses.take(items, axis=1), spec.items.take(items))
    return Subtest(replace(spec, likelihood=likelihood), items, k)


def without_items(spec: Specification, dropped: np.ndarray) -> Subtest:
    """As if nobody had been given the items that `dropped` marks."""
    responses = np.where(dropped, -1, spec.data.responses)
    return Subtest(replace(spec, likelihood=type(spec.likelihood)(responses, spec.items)))
