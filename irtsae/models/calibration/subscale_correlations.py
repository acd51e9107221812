"""Refusing subscales whose correlations one general ability cannot give.

Among students alike in school or area and in covariates, the model has subscales k and l correlate
ρ_k ρ_l, with each ρ between 0 and 1. Its posterior would be confident and wrong about any other
pattern, so the correlations are first estimated without that assumption: each subscale is
calibrated alone, and the covariances of the students' posterior means are freed of measurement
error. A jackknife says whether they differ from the nearest ρ_k ρ_l by more than chance.
"""

import numpy as np
from scipy import optimize, stats

from irtsae.data.sums import group_sums
from irtsae.errors import IrtsaeError
from irtsae.models.calibration.em import rough_fit
from irtsae.models.design.design import Design
from irtsae.models.items.item_set import ItemSet

_LEVEL = 0.005  # bounds the chance of refusing subscales that the model can hold
_LARGEST_GAP = 0.1  # let pass in a positive correlation, however significant
_LEAST_STUDENTS, _MOST_STUDENTS = 50, 20_000  # with both subscales of a pair; and used in all
_FOLDS = 20  # of the jackknife


def require_general_ability(design: Design, items: ItemSet) -> None:
    """Raise if a correlation is significantly negative, or significantly far from any ρ_k ρ_l."""
    if items.subscales is None or items.n_subscales == 1:
        return
    # Whole groups are kept together, as only the differences within them count.
    students = np.argsort(design.group_index, kind="stable")[:_MOST_STUDENTS]
    observed = _correlations(design, items, students)
    first, second = np.triu_indices(items.n_subscales, 1)
    loadings = optimize.minimize(
        lambda rho: np.nansum((rho[first] * rho[second] - observed.clip(-1, 1)) ** 2),
        np.full(items.n_subscales, 0.8),
        bounds=[(0.05, 1)] * items.n_subscales,  # at 0 the gradient vanishes, and the search stops
    ).x
    nearest = loadings[first] * loadings[second]
    gaps = np.abs(observed.clip(-1, 1) - nearest)
    if not (suspect := (observed < 0) | (gaps > _LARGEST_GAP)).any():
        return
    # The items are calibrated again in each fold, since the reliabilities rest on them.
    fold = np.arange(len(students)) % _FOLDS
    jackknifed = [_correlations(design, items, students[fold != k]) for k in range(_FOLDS)]
    errors = np.sqrt((_FOLDS - 1) * np.var(jackknifed, axis=0))
    refused = suspect & (gaps > errors * stats.t.isf(_LEVEL / len(gaps), _FOLDS - 1))
    if not refused.any():
        return
    pair, labels = np.where(refused, gaps, 0).argmax(), items.subscales.labels
    remedy = "Join the subscales that are closest, or fit two at a time."
    if (observed[refused] < 0).any():
        pair = np.where(refused, observed, 0).argmin()
        remedy = (
            "If a subscale is scored in reverse, reverse its items' scores. Otherwise fit it "
            "apart from the others, with its own items= (--items)."
        )
    raise IrtsaeError(
        f"The subscales {labels[first[pair]]!r} and {labels[second[pair]]!r} in column "
        f"{items.subscales.column!r} of the item table correlate {observed[pair].clip(-1, 1):.2f} "
        f"(se {errors[pair]:.2f}) among students of one school or area. The model has one general "
        f"ability that raises every subscale, and would give about {nearest[pair]:.2f}. {remedy}"
    )


def _correlations(design: Design, items: ItemSet, students: np.ndarray) -> np.ndarray:
    """For each pair of subscales, free of measurement error; NaN where the data cannot tell.

    With reliability r, a standardised posterior mean is about r θ plus an error of variance
    r (1 − r) that no other subscale shares. So two of them have the covariance r_k r_l Σ_kl.
    """
    group = np.unique(design.group_index[students], return_inverse=True)[1]
    responses, covariates = design.data.responses[students], design.student_covariates[students]
    columns = [
        _within_groups(*_posterior_means(responses, items, k), group, covariates)
        for k in range(items.n_subscales)
    ]
    reliability, residuals, shares = np.stack(columns, axis=2)
    # Taking out the groups' means scales a pair's covariance by 1 − h_k − h_l + Σ h_k h_l.
    weighted = reliability * shares
    multiplier = reliability.T @ reliability - weighted.T @ reliability - reliability.T @ weighted
    for k, column in enumerate(reliability.T):
        overlap = group_sums(shares * shares[:, [k]], group, int(group.max()) + 1)[group]
        multiplier[k] += column @ (reliability * overlap)
    noise = np.diag((reliability * (1 - reliability) * (1 - shares)).sum(axis=0))
    compared = ((shares > 0) & (shares < 1)).astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):  # noise can leave a variance below 0
        covariance = (residuals.T @ residuals - noise) / multiplier
        covariance[compared.T @ compared < _LEAST_STUDENTS] = np.nan
        sds = np.sqrt(covariance.diagonal())
    return (covariance / np.outer(sds, sds))[np.triu_indices(len(sds), 1)]


def _posterior_means(
    responses: np.ndarray, items: ItemSet, subscale: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each student's on one subscale, standardised, and its reliability: 0 with no response.

    The reliability is 1 − posterior variance / prior variance.
    """
    likelihood, state = rough_fit(responses, items, np.flatnonzero(items.subscale_of == subscale))
    posterior = likelihood.posteriors(state, likelihood.generous_grid(state))
    reliability = (1 - posterior.variance / state.variance).clip(0.01)
    means = (posterior.mean - state.means) / state.sigma
    return means * likelihood.answered, reliability * likelihood.answered


def _within_groups(
    means: np.ndarray, reliability: np.ndarray, group: np.ndarray, covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each student's reliability, mean less what group and covariates explain, and share h.

    This is the regression of mean / reliability, weighted by reliability. The share is that of the
    student in the group's weight.
    """
    shares = reliability / np.maximum(np.bincount(group, reliability), 1e-12)[group]
    values = np.column_stack([means / np.maximum(reliability, 1e-12), covariates])
    values -= group_sums(shares[:, None] * values, group, int(group.max()) + 1)[group]
    root = np.sqrt(reliability)
    y, x = root * values[:, 0], root[:, None] * values[:, 1:]
    return reliability, root * (y - x @ np.linalg.lstsq(x, y)[0]), shares
