"""The mean of each subgroup against its domain's, with all that goes with belonging to it.

A published gap is not a regression coefficient: rural students also differ in their covariates and
their schools. So at each draw the students' prior means, less the area's effects on its subgroups,
are averaged by subgroup. Those sample means c_dk follow a model of Fay and Herriot (1979),

    c_dk = a constant for the domain + m_k + Normal(0, ω²) + sampling error,

which is fitted to their contrasts within domains, with a flat prior on ω.
"""

import numpy as np
from scipy.special import softmax

from irtsae.inference.estimates.population.abilities import Abilities
from irtsae.inference.estimates.population.cells import Cells

_OMEGAS = np.geomspace(0.02, 3, 32)  # the grid of ω, in units of the contrasts' spread
_LEAST_NOISE, _PRIOR_VARIANCE = 1e-8, 9.0  # in θ²; the second is of each m_k


class Composition:
    """Draws the deviations of `cells` from their domains' means: cells by abilities, in scores.

    Weighted by their shares, the deviations of a domain's cells average 0.
    """

    def __init__(self, cells: Cells, rng: np.random.Generator) -> None:
        assert cells.subgrouping is not None
        self._cells, self._rng, size = cells, rng, cells.shape[1]
        self._effect_scales = cells.subgrouping.effect_scales(cells.design.data)
        units = cells.unit_index if cells.two_stage else cells.index
        self._units = np.unique(units, return_inverse=True)[1]
        between, within = self._error_patterns()
        # The contrasts of each domain's sampled subgroups whose errors are nearly independent.
        sampled = (cells.counts > 0).reshape(cells.shape)
        count = sampled.sum(axis=1)
        pairs = sampled[:, :, None] & sampled[:, None]
        centring = pairs * (np.eye(size) - 1 / np.maximum(count, 1)[:, None, None])
        vectors = np.linalg.eigh(centring @ (between + within) @ centring)[1]
        self._domain, column = np.nonzero(np.arange(size)[::-1] < count[:, None] - 1)
        self._contrasts = q = vectors[self._domain, :, column]
        self._least_squares = np.linalg.pinv(q)
        self._products = (q[:, :, None] * q[:, None]).reshape(len(q), size**2)
        self._noises = [np.einsum("ik,ikl,il->i", q, m[self._domain], q) for m in (between, within)]

    def of_composite(self, abilities: Abilities) -> np.ndarray:
        """The areas' effects on their subgroups, drawn afresh where an area has no sample, plus
        the subgroups' composition."""
        cells, layer, draw = self._cells, abilities.spec.layers.subgroups, abilities.draw
        assert layer is not None and cells.variable is not None
        effects = self._rng.normal(0, layer.sd(draw, cells.variable) * self._effect_scales)
        effects[cells.design.sampled_areas] = layer.deviations(draw, cells.variable)
        effects, unit = effects[cells.area, cells.subgroup], abilities.spec.scale[1]
        rest = abilities.student_means[:, 0] - effects[cells.index]
        return cells.centred((effects + unit * self._posterior_draw(rest / unit))[:, None])

    def of_profiles(self, abilities: Abilities) -> np.ndarray:
        """What each subscale adds to `of_composite`. The areas' effects are the same in all, so
        only the composition of each subscale's difference from the first is left."""
        means, unit = abilities.student_means, abilities.spec.scale[1]
        profiles = np.zeros((len(self._cells), means.shape[1]))
        for k in range(1, means.shape[1]):
            profiles[:, k] = unit * self._posterior_draw((means[:, k] - means[:, 0]) / unit)
        return self._cells.centred(profiles - (profiles @ abilities.spec.subscale_weights)[:, None])

    def _posterior_draw(self, values: np.ndarray) -> np.ndarray:
        """Of m_k plus the domain's random term in each cell, given the students' `values` in θ."""
        q, domain, rng, shape = self._contrasts, self._domain, self._rng, self._cells.shape
        means = self._cells.means(values)
        y = np.vecdot(q, means.reshape(shape)[domain])
        noise = np.dot(self._variance_components(values, means), self._noises) + _LEAST_NOISE
        residuals = y - q @ (self._least_squares @ y)
        omegas = _OMEGAS * np.sqrt(max((residuals**2).mean(), noise.mean()))

        # At each ω, m is normal with this precision, and integrating it out leaves the deviance.
        weights = 1 / (omegas[:, None] ** 2 + noise)
        precision = (weights @ self._products).reshape(-1, shape[1], shape[1])
        precision += np.eye(shape[1]) / _PRIOR_VARIANCE
        projected = (weights * y) @ q
        fitted = np.linalg.solve(precision, projected[:, :, None])[:, :, 0]
        misfit = weights @ y**2 - np.vecdot(projected, fitted)
        deviance = misfit + np.linalg.slogdet(precision)[1] - np.log(weights).sum(axis=1)
        k = rng.choice(len(omegas), p=softmax(np.log(omegas) - deviance / 2))
        root = np.linalg.cholesky(precision[k])
        overall = fitted[k] + np.linalg.solve(root.T, rng.normal(size=len(root)))

        # A draw from the prior, moved by the BLUP of what it leaves, is one from the posterior
        # (Matheron's rule; Hoffman and Ribak, 1991).
        terms = rng.normal(0, omegas[k], shape)
        residuals = y - np.vecdot(q, overall + terms[domain]) - rng.normal(0, np.sqrt(noise))
        np.add.at(terms, domain, q * (omegas[k] ** 2 * weights[k] * residuals)[:, None])
        return (overall + terms).ravel()

    def _variance_components(self, values: np.ndarray, means: np.ndarray) -> tuple[float, float]:
        """Of the values within a cell: between schools, and between a school's students."""
        cells, units, sizes = self._cells, self._units, np.bincount(self._units)
        by_unit = np.bincount(units, values) / sizes
        within = ((values - by_unit[units]) ** 2).sum() / max(len(values) - len(sizes), 1)
        if not cells.two_stage:
            return 0.0, within
        degrees_of_freedom = max(len(sizes) - np.count_nonzero(cells.counts), 1)
        total = ((by_unit - means[cells.unit_cell]) ** 2).sum() / degrees_of_freedom
        return max(total - within * (1 / sizes).mean(), 0.0), within

    def _error_patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """By domain: what those two variances multiply in the covariance of its cells' means."""
        cells, design, size = self._cells, self._cells.design, self._cells.shape[1]
        within = cells.means(cells.student_shares).reshape(-1, size, 1) * np.eye(size)
        between = np.zeros(within.shape)
        if cells.two_stage:
            in_schools = Cells(design, schools=True, variable=cells.variable)
            shares = np.bincount(in_schools.index, cells.student_shares, len(in_schools))
            parts = shares.reshape(-1, size, 1)
            np.add.at(between, in_schools.area[::size], parts * parts.mT)
        return between, within
