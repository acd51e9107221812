"""The drift of items' difficulties between groups, and the error that it gives a link of times.

In each group, every item's difficulty gets a shift of its own, by maximum likelihood with all else
at the posterior means. Students weigh as in the fit's likelihood, whose items these are. The shifts
are centred, because one that all items share is the group's mean.

A time's mean is off by the weighted mean of its items' drifts, less what the estimates of common
difficulties absorb. With L equal common items, whose drifts have the SD τ, a change has the
variance 2τ² / L, as in PISA (Monseur and Berezner, 2007). Each subscale has an independent error,
with its own τ. Where few items tell τ, the degrees of freedom that they lack are given to the
`USUAL_DRIFT`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from irtsae.inference.estimates.draws import Draws
from irtsae.models.integral.likelihood import Likelihood, Population
from irtsae.models.items.curves import information, score_probabilities
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.specification import Specification

LEAST_RESPONSES = 50  # to an item in a group
_MOST_STUDENTS = 20_000  # of a group; with so many, an item's error is far below any drift
_STEPS, _TOLERANCE, _LONGEST_STEP, _NUDGE = 40, 1e-3, 0.5, 1e-4
_PRIOR_SD = 3.0  # keeps the shift finite for an item that a whole group gets right
ENOUGH_LINKS = 5  # degrees of freedom, from which the items' own drift is taken as it is
USUAL_DRIFT = 0.16  # SD in θ; TAM's for Germany's PISA mathematics items from 2003 to 2012


class Drift(NamedTuple):
    """Groups by items, in units of θ; NaN where too few had the item. `weights` are the items'
    parts in the group's mean, and are 0 only where nobody had one. Each subscale has a mean of its
    own."""

    shifts: np.ndarray
    errors: np.ndarray
    counts: np.ndarray
    weights: np.ndarray
    subscale_of: np.ndarray

    def variance(self) -> tuple[float, int]:
        """Of the true shifts about each item's and each group's mean, and its degrees of
        freedom."""
        cells = np.nonzero(~np.isnan(self.shifts))
        (groups, items), count = self.shifts.shape, self.subscale_of.max() + 1
        means = count * cells[0] + self.subscale_of[cells[1]]
        x = np.hstack([np.eye(count * groups)[means], np.eye(items)[cells[1]]])
        if not len(x):
            return np.nan, 0
        basis, values, _ = np.linalg.svd(x, full_matrices=False)
        basis = basis[:, values > 1e-8]
        left = 1 - (basis**2).sum(axis=1)
        if (spare := round(left.sum())) < 1:
            return np.nan, 0
        residuals = self.shifts[cells] - basis @ (basis.T @ self.shifts[cells])
        return max(
            float(residuals @ residuals - left @ self.errors[cells] ** 2) / spare, 0.0
        ), spare

    def of_subscale(self, k: int) -> "Drift":
        items = self.subscale_of == k
        shifts, errors, counts, weights = (part[:, items] for part in self[:4])
        return Drift(shifts, errors, counts, weights, np.zeros(items.sum(), int))

    def by_subscale(self) -> list[tuple[float, int]]:
        """Each one's `variance`. Where its items cannot tell, that of all stands in, with at most
        one degree of freedom."""
        pooled, spare = self.variance()
        if (count := self.subscale_of.max() + 1) == 1:
            return [(pooled, spare)]
        separate = (self.of_subscale(k).variance() for k in range(count))
        return [each if each[1] else (pooled, min(spare, 1)) for each in separate]


def item_drift(spec: Specification, draws: Draws, group: np.ndarray, count: int) -> Drift:
    """`group` is each student's, from 0 to `count`, or -1 for none.

    Each subscale is judged from its own items, and a normal prior for the ability there.
    """
    joint, rng = spec.population(draws.means(spec.state_names())), np.random.default_rng(0)
    ratios = np.sqrt(joint.profile.covariance.diagonal()) if joint.profile else np.ones(1)
    results = np.empty((4, count, spec.data.n_items))
    for k, ratio in enumerate(ratios):
        columns = np.flatnonzero(spec.items.subscale_of == k)
        items, responses = spec.items, spec.data.responses
        if len(ratios) > 1:
            items, responses = items.take(columns), responses[:, columns]
        a, b, c, d = (values[columns] for values in joint.items)
        values = ItemParameters(a, b, c, d[:, : items.fixed.d.shape[1]])
        state = Population(values, joint.subscale_means[:, k], joint.sigma * ratio)
        likelihood = Likelihood(responses, items) if len(ratios) > 1 else spec.likelihood
        nodes = likelihood.generous_grid(state).nodes
        for g in range(count):
            students = np.flatnonzero((group == g) & likelihood.answered)
            counts = (responses[students] >= 0).sum(axis=0)
            if len(students) > _MOST_STUDENTS:
                students = np.sort(rng.choice(students, _MOST_STUDENTS, replace=False))
            sample = responses[students], spec.design.student_weights[students]
            shifts, errors, weights = _in_group(items, *sample, state.select(students), nodes)
            results[:, g, columns] = shifts, errors, counts, weights
    shifts, errors, answers, weights = results
    return Drift(shifts, errors, answers.astype(int), weights, spec.items.subscale_of)


def _in_group(
    items: ItemSet, responses: np.ndarray, weights: np.ndarray, state: Population, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shifts, their errors and the items' weights in one group of students.

    Newton's method, with the outer product of the students' scores as the information (Berndt,
    Hall, Hall and Hausman, 1974).
    The group's SD is estimated too, or a wider group's hard items would seem easier.
    """
    shifts, errors = np.full((2, responses.shape[1]), np.nan)
    if not len(responses):
        return shifts, errors, np.zeros(responses.shape[1])
    given = responses >= 0
    used = np.flatnonzero(given.sum(axis=0) >= LEAST_RESPONSES)
    rows, columns = np.nonzero(given)
    cells = columns * items.cell_of.shape[1] + responses[rows, columns]
    indicators = sparse.csr_array(
        (np.ones(len(rows)), (rows, cells)), shape=(len(responses), items.cell_of.size)
    )
    squares = ((nodes - state.means[:, None]) / np.reshape(state.sigma, (-1, 1))) ** 2
    point = np.zeros(len(used) + 1)  # the shifts, and the log of the ratio of the SDs

    def logs(shift: np.ndarray) -> np.ndarray:
        b = state.items.b.copy()
        b[used] += shift
        curves = score_probabilities(items, state.items._replace(b=b), nodes)
        return np.log(np.maximum(curves, 1e-300)).reshape(-1, len(nodes))

    for _ in range(_STEPS):
        table, z2 = logs(point[:-1]), squares * np.exp(-2 * point[-1])
        posterior = softmax(indicators @ table - z2 / 2, axis=1)
        by_cell = posterior @ ((logs(point[:-1] + _NUDGE) - table) / _NUDGE).T
        scores = np.zeros(given.shape)
        scores[rows, columns] = by_cell[rows, cells]
        scores = np.c_[scores[:, used], (posterior * z2).sum(axis=1) - 1]
        weighted = weights[:, None] * scores
        inverse = np.linalg.inv(weighted.T @ scores + np.eye(len(point)) / _PRIOR_SD**2)
        step = inverse @ (weighted.sum(axis=0) - point / _PRIOR_SD**2)
        # Squared scores overstate the information far from the maximum, and can understate it near.
        point += 0.8 * step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        if np.abs(step).max() < _TOLERANCE:
            break
    if len(used) > 1:
        centring = np.eye(len(used), len(point)) - np.r_[np.ones(len(used)), 0] / len(used)
        shifts[used] = centring @ point
        by_student = np.sum((weighted @ inverse @ centring.T) ** 2, axis=0)
        # A rare score leaves the squares too few to show an item's error.
        errors[used] = np.sqrt(np.maximum(by_student, np.diag(centring @ inverse @ centring.T)))
    typical = information(items, state.items, nodes) @ (weights @ posterior) / weights.sum()
    return shifts, errors, typical * (weights @ given)


@dataclass(frozen=True, eq=False)
class Linking:
    """The error that this `drift` between the fit's times gives their scores."""

    spec: Specification
    drift: Drift

    @classmethod
    def of(cls, spec: Specification, draws: Draws) -> "Linking":
        return cls(spec, item_drift(spec, draws, spec.data.time_index, spec.data.n_times))

    @property
    def caution(self) -> str | None:
        links = min(degrees for _, degrees in self.drift.by_subscale())
        if links >= ENOUGH_LINKS:
            return None
        which = " of some subscale" * (self.spec.items.n_subscales > 1)
        return (
            f"Few items{which} have {LEAST_RESPONSES} responses at two times, so the error of "
            f"linking the times rests {'partly ' * bool(links)}on an assumed drift of the "
            f"items' difficulties, with an SD of {USUAL_DRIFT:g} in units of θ."
        )

    @property
    def variances(self) -> np.ndarray:
        """Times by times: the variance, in scores, of the composite's change between them."""
        loadings = self.loadings(np.arange(self.spec.data.n_times))
        return ((loadings[:, None] - loadings) ** 2).sum(axis=2)

    def loadings(self, time: np.ndarray, subscale: np.ndarray | None = None) -> np.ndarray:
        """The errors of scores at these times, in these subscales or else the composite, as rows
        of weights on independent standard normals."""
        weights = self.spec.subscale_weights
        weights = weights[None] if subscale is None else np.eye(len(weights))[subscale]
        return (weights[:, :, None] * self._roots[time]).reshape(len(time), -1)

    @cached_property
    def _roots(self) -> np.ndarray:
        """Times by subscales by normals."""
        free, roots = np.isnan(self.spec.items.fixed.b), []
        for k, (estimate, degrees) in enumerate(self.drift.by_subscale()):
            share, items = min(degrees / ENOUGH_LINKS, 1), self.drift.subscale_of == k
            tau = np.sqrt(share * np.nan_to_num(estimate) + (1 - share) * USUAL_DRIFT**2)
            roots.append(tau * _unit_root(self.drift.weights[:, items], free[items]))
        return self.spec.scale[1] * np.stack(roots, axis=1)


def _unit_root(parts: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A root of the covariance of the times' means, for drifts of variance 1.

    The means are the weighted least-squares effects of time in drift = time + free item + error,
    with the items' `parts` in each time's mean as the weights.
    """
    (time, item), n_times = np.nonzero(parts), len(parts)
    cells = np.arange(len(time))
    of_times = sparse.csr_array((np.ones(len(time)), (cells, time)), shape=(len(time), n_times))
    of_items = sparse.csr_array((1.0 * free[item], (cells, item)), shape=(len(time), len(free)))
    x = sparse.hstack([of_times, of_items]).tocsr()
    weighted = sparse.diags_array(parts[time, item]) @ x
    inverse = np.linalg.pinv((x.T @ weighted).toarray(), 1e-11, hermitian=True)
    effects = weighted @ inverse[:, :n_times]
    values, vectors = np.linalg.eigh(effects.T @ effects)
    return vectors * np.sqrt(values.clip(min=0))
