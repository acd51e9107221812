"""The model's parameters in scores, along a last dimension of abilities.

That dimension holds every subscale, or else only the composite, which is the one ability of a fit
without subscales. Code above this module is the same in both cases.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Population
from irtsae.models.integral.subscale_likelihood import SubscaleLikelihood
from irtsae.models.layers.subscales import Subscales
from irtsae.models.specification import Specification
from irtsae.models.types import Draw


@dataclass(frozen=True, eq=False)
class Abilities:
    """At one `draw`. The means, slopes and covariance can also be read at many draws at once."""

    spec: Specification
    draw: Draw
    by_subscale: bool = False

    @property
    def _subscales(self) -> Subscales | None:
        return self.spec.layers.subscales if self.by_subscale else None

    @property
    def area_means(self) -> np.ndarray:
        """The targets: each area's model mean, or that of its finite population."""
        if self._subscales:
            return self._subscales.means(self.draw)
        return self.spec.layers.areas.means(self.draw)[..., None]

    @property
    def model_means(self) -> np.ndarray:
        """γ_d, the mean of the distribution that an area's students are drawn from."""
        if self._subscales:
            return self._subscales.model_means(self.draw)
        return self.spec.layers.areas.model_means(self.draw)[..., None]

    @property
    def group_means(self) -> np.ndarray:
        """The level of the tested students in each sampled school, or else area."""
        if self._subscales:
            return self._subscales.group_means(self.draw)
        return self.spec.layers.group_means(self.draw)[..., None]

    @property
    def slopes(self) -> np.ndarray:
        """Γ, per SD of each student term: terms by abilities."""
        scale = self.spec.design.student_scale
        if self._subscales:
            return (self._subscales.slopes(self.draw) * scale).mT
        return (self.spec.layers.students.slopes(self.draw) * scale)[..., None]

    @property
    def covariance(self) -> np.ndarray:
        """Of the residuals of a student whose area and subgroups have the usual spread."""
        if self._subscales:
            return self._subscales.covariance(self.draw)
        return np.asarray(self.spec.layers.students.sd(self.draw))[..., None, None] ** 2

    @property
    def loadings(self) -> np.ndarray:
        """The correlation of each residual with its part that has the area's shape."""
        if self._subscales:
            return self._subscales.loadings(self.draw)
        return np.array([self.spec.shape_loading(self.draw)])

    @cached_property
    def student_means(self) -> np.ndarray:
        """The means of the students' priors."""
        design, subgroups = self.spec.design, self.spec.layers.subgroups
        means = self.group_means[design.group_index] + design.student_covariates @ self.slopes
        return means + subgroups.student_deviations(self.draw)[:, None] if subgroups else means

    @cached_property
    def state(self) -> Population:
        """The items and the students' priors, in units of θ."""
        return self.spec.population(self.draw)

    def grid(self) -> Grid:
        """For the students' posteriors. It is wide and fine enough for the other draws too."""
        return self.spec.likelihood.generous_grid(self.state)

    def posterior_moments(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of each student's abilities, given their responses."""
        likelihood, (origin, unit) = self.spec.likelihood, self.spec.scale
        if self._subscales and isinstance(likelihood, SubscaleLikelihood):
            _, means, covariances = likelihood.joint_posteriors(self.state, grid)
            return origin + unit * means, unit**2 * covariances
        moments = likelihood.posteriors(self.state, grid)
        return origin + unit * moments.mean[:, None], unit**2 * moments.variance[:, None, None]

    def plausible_values(self, grid: Grid, rng: np.random.Generator) -> np.ndarray:
        """One joint draw of each student's abilities, given their responses."""
        likelihood, (origin, unit) = self.spec.likelihood, self.spec.scale
        if self._subscales and isinstance(likelihood, SubscaleLikelihood):
            return origin + unit * likelihood.draw_jointly(self.state, grid, rng)
        return origin + unit * likelihood.draw(self.state, grid, rng)[:, None]


def correlated_errors(covariances: np.ndarray, rng: np.random.Generator, *size: int) -> np.ndarray:
    """A normal vector with mean 0 for each of a stack of covariances, which may be singular.

    Any `size` gives so many stacks, along leading axes.
    """
    normals = rng.normal(size=size + covariances.shape[:-1])
    if covariances.shape[-1] == 1:
        return np.sqrt(covariances[..., 0].clip(min=0)) * normals
    values, vectors = np.linalg.eigh(covariances)
    return np.vecdot(vectors, (np.sqrt(values.clip(min=0)) * normals)[..., None, :])
