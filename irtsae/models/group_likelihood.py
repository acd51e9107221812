"""What the students' responses tell of their group's level, to second order.

For θ_j ~ Normal(μ_j, σ²), with posterior mean m_j and variance v_j, the derivatives of a student's
log-likelihood by μ_j are (m_j − μ_j) / σ² and −(1 − v_j / σ²) / σ². The factor 1 − v_j / σ² is the
student's reliability. For other shapes these are the best linear approximations.
"""

import numpy as np

from irtsae.models.design import Design

# Guessing can leave a likelihood flat or convex. Such students count as this reliable on average.
LEAST_RELIABILITY = 0.05


def score_and_information(
    design: Design,
    deviations: np.ndarray,
    variances: np.ndarray,
    sigma: float | np.ndarray,
    answered: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted log-likelihood's slope and negative curvature in each group's level.

    `deviations` are m_j − μ_j and `variances` v_j. The information is at least 0; given who
    `answered` anything, it is at least what those students give at the least reliability.
    """
    group, weights = design.group_index, design.student_weights
    counted = weights if answered is None else weights * answered
    most = counted / sigma**2
    information = np.bincount(group, most * (1 - variances / sigma**2))
    least = 0.0 if answered is None else LEAST_RELIABILITY * np.bincount(group, most)
    return np.bincount(group, weights * deviations / sigma**2), np.maximum(information, least)
