"""Areas' SDs for the plain model, which has one σ: estimated afterwards, from plausible values.

An area's variance is its own, shrunk towards the pooled one by as much as the areas' differences
could be chance. That understates the differences, because the plausible values assume none.
"""

import numpy as np

from irtsae.inference.estimates.finite import area_shares
from irtsae.models.specification import Specification


def log_variances(
    spec: Specification, scores: np.ndarray, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each area's log variance, given one set of plausible values."""
    design, data = spec.design, spec.data
    shares, group, parent = area_shares(design), design.group_index, design.group_parent
    squares = (scores - centre[data.area_index]) ** 2
    own = np.bincount(parent[group], shares * squares)
    # The sampling variance of a mean of squares, relative to its square, under normality.
    noise = 2 * np.bincount(parent[group], shares**2)
    if design.clustered:
        school_means = np.bincount(group, design.student_shares * scores)
        inside = np.bincount(group, design.student_shares * (scores - school_means[group]) ** 2)
        within = inside.sum() / max((1 - 1 / design.effective_sizes).sum(), 1e-9)
        between = np.clip(1 - within / np.average(own, weights=1 / noise), 0, 1)
        noise = 2 * between**2 * design.inverse_sizes + (1 - between**2) * noise
    pooled = np.average(own, weights=1 / noise)
    excess = ((own / pooled - 1) ** 2 / noise).sum() - (len(own) - 1)
    real = max(excess / (1 / noise).sum(), 0.0)  # the relative variance of the true variances
    trust = np.zeros(data.n_areas)
    trust[design.sampled_areas] = real / (real + noise)
    estimate = np.full(data.n_areas, pooled)
    estimate[design.sampled_areas] += trust[design.sampled_areas] * (own - pooled)
    variance = np.log1p((1 - trust) * real + (1 - trust) ** 2 / (1 / noise).sum())
    return np.log(estimate) - variance / 2, variance
