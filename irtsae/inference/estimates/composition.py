"""The mean of each subgroup against its area's, with all that goes with belonging to it.

A published gap is not a regression coefficient: rural students also differ in their covariates and
their schools. So at each draw the students' prior means, less the area's own effects on its
subgroups, are averaged by subgroup. Those sample means c_dk follow a Fay-Herriot model,

    c_dk = a constant for the area + m_k + Normal(0, ω²) + sampling error,

which is fitted to their contrasts within areas, with a flat prior on ω.
"""

import numpy as np
from scipy.special import softmax

from irtsae.inference.estimates.domains import Domains
from irtsae.models.specification import Specification
from irtsae.models.types import Draw

_OMEGAS = np.geomspace(0.02, 3, 32)  # in units of the contrasts' spread
_LEAST_NOISE, _PRIOR_VARIANCE = 1e-8, 9.0  # in θ²; the second is of each m_k


class Composition:
    """Of the subgroups by one `variable`, which is a position in `Design.subgroups`."""

    def __init__(self, spec: Specification, variable: int) -> None:
        assert spec.layers.subgroups is not None
        self._spec, self._layer, self._variable = spec, spec.layers.subgroups, variable
        part = spec.design.subgroups[variable]
        self.domains = domains = Domains(spec.design, part)
        self.shares, self._scales = part.shares(spec.data), part.effect_scales(spec.data)
        self._units = np.unique(
            spec.design.group_index * domains.per_area + part.index, return_inverse=True
        )[1]
        between, within = self._overlaps()
        # The contrasts of each area's sampled subgroups whose errors are nearly independent.
        sampled = (domains.counts > 0).reshape(self.shares.shape)
        pairs = sampled[:, :, None] & sampled[:, None]
        count = sampled.sum(axis=1)
        centring = pairs * (np.eye(domains.per_area) - 1 / np.maximum(count, 1)[:, None, None])
        vectors = np.linalg.eigh(centring @ (between + within) @ centring)[1]
        self._area, column = np.nonzero(np.arange(domains.per_area)[::-1] < count[:, None] - 1)
        self._contrasts = q = vectors[self._area, :, column]
        self._noises = [np.einsum("ik,ikl,il->i", q, m[self._area], q) for m in (between, within)]

    def deviations(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        """Areas by subgroups, in θ. Weighted by `shares`, each area's average 0."""
        spec, domains, unit = self._spec, self.domains, self._spec.scale[1]
        effects = rng.normal(0, self._layer.sd(draw, self._variable) / unit * self._scales)
        effects[spec.design.sampled_areas] = self._layer.deviations(draw, self._variable) / unit
        rest = spec.student_means(draw) - effects.ravel()[domains.index]
        found = effects + self._drawn(rest, rng)
        return found - (self.shares * found).sum(axis=1, keepdims=True)

    def _drawn(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """m_k plus the area's own term, for the students' `values`."""
        q, area, means = self._contrasts, self._area, self.domains.means(values)
        y = (q * means.reshape(self.shares.shape)[area]).sum(axis=1)
        noise = np.dot(self._variances(values, means), self._noises) + _LEAST_NOISE
        left = y - q @ np.linalg.lstsq(q, y)[0]
        omegas = _OMEGAS * np.sqrt(max((left**2).mean(), noise.mean()))
        weights = 1 / (omegas[:, None] ** 2 + noise)
        precision = (q.T * weights[:, None]) @ q + np.eye(q.shape[1]) / _PRIOR_VARIANCE
        pulled = (weights * y) @ q
        fitted = np.linalg.solve(precision, pulled[:, :, None])[:, :, 0]
        misfit = weights @ y**2 - (pulled * fitted).sum(axis=1)
        deviance = misfit + np.linalg.slogdet(precision)[1] - np.log(weights).sum(axis=1)
        k = rng.choice(len(omegas), p=softmax(np.log(omegas) - deviance / 2))
        root = np.linalg.cholesky(precision[k])
        overall = fitted[k] + np.linalg.solve(root.T, rng.normal(size=len(root)))
        # A draw from the prior, moved by the BLUP of what it leaves, is one from the posterior.
        own = rng.normal(0, omegas[k], self.shares.shape)
        left = y - (q * (overall + own[area])).sum(axis=1) - rng.normal(0, np.sqrt(noise))
        np.add.at(own, area, q * (omegas[k] ** 2 * weights[k] * left)[:, None])
        return overall + own

    def _variances(self, values: np.ndarray, means: np.ndarray) -> tuple[float, float]:
        """Of the values within a domain: between schools, and between a school's students."""
        units, sizes = self._units, np.bincount(self._units)
        by_unit = np.bincount(units, values) / sizes
        within = ((values - by_unit[units]) ** 2).sum() / max(len(values) - len(sizes), 1)
        if not self._spec.design.clustered:
            return 0.0, within
        spare = len(sizes) - np.count_nonzero(self.domains.counts)
        total = ((by_unit - means[self.domains.unit_domain]) ** 2).sum() / max(spare, 1)
        return max(total - within * (1 / sizes).mean(), 0.0), within

    def _overlaps(self) -> tuple[np.ndarray, np.ndarray]:
        """By area: what those two variances multiply in the covariance of its subgroups' means."""
        design, domains, size = self._spec.design, self.domains, self.domains.per_area
        within = domains.means(domains.shares).reshape(-1, size, 1) * np.eye(size)
        between = np.zeros(within.shape)
        if design.clustered:
            cells = design.group_index * size + domains.kind[domains.index]
            parts = np.bincount(cells, domains.shares, design.n_groups * size).reshape(-1, size, 1)
            np.add.at(between, design.sampled_areas[design.group_parent], parts * parts.mT)
        return between, within
