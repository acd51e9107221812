"""Whether the areas' means of the student covariates would predict their levels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from irtsae.checks.areas import eblup_of
from irtsae.checks.result import LEVEL, Check, require_fit, require_share
from irtsae.compare.comparison import Comparison
from irtsae.compare.fay_herriot.eblup import AreaEstimates, eblup
from irtsae.errors import IrtsaeError, listing
from irtsae.inference.fit import Fit
from irtsae.models.context_means import context_means
from irtsae.models.design import Design

_SPARE_AREAS = 5


def context(fit: Fit, comparison: Comparison | None = None, *, min_share: float = 0.1) -> Check:
    """Test whether the model needs ``context=True``.

    The direct estimates, less the luck of their samples' covariates, are regressed on the areas'
    means of the student terms: the known ones, or else those that the samples predict. Without the
    context, areas at either end of such a mean are shrunk towards the middle.

    Parameters
    ----------
    comparison
        The result of `irtsae.compare_with_eblup` for this fit. By default it is computed.
    min_share
        The least share of the variance between areas that the means must explain, however
        significant.

    Returns
    -------
    Check
        Its table has ``term, estimate, se, p_value, flagged``, in scores per unit of the area's
        mean.
    """
    require_fit(fit, "context")
    require_share("min_share", min_share)
    y, _, plain, full, left, terms, scale = regression(fit, comparison)
    count, first = len(terms), plain.shape[1]
    beta, covariance = full.beta[first:], full.beta_covariance[first:, first:]
    spare, se = np.isfinite(y).sum() - len(full.beta), np.sqrt(covariance.diagonal())
    p_value = (
        stats.f.sf(beta @ np.linalg.solve(covariance, beta) / count, count, spare) if count else 1.0
    )
    explained = np.var(left @ beta)
    share = explained / (explained + full.sigma2_u) if explained else 0.0
    needed, each = (
        bool(p_value < LEVEL and share > min_share),
        2 * stats.t.sf(np.abs(beta / se), spare),
    )
    table = pd.DataFrame(
        {"term": terms, "estimate": beta / scale, "se": se / scale, "p_value": each}
    )
    table["flagged"] = needed & (each <= max(each.min(initial=1), LEVEL))
    found = f"explain {share:.0%} of the variance between areas (p = {p_value:.2g})"
    if not needed:
        verdict = "add little" if share <= min_share else "are not shown to help"
        message = f"The areas' means of the student terms {verdict}: they {found}."
        return Check("Context", True, message, table)
    message = (
        f"The areas' means of {listing(table['term'][table['flagged']])} {found}, and the model "
        "does not use that. Areas at either end of those means are shrunk towards the middle, and "
        "unsampled ones lose the most. Give context=True (--context)."
    )
    return Check("Context", False, message, table)


class Regression(NamedTuple):
    """`full` is of `y`, with the variances `psi`, on the `plain` covariates and the areas' means of
    the `terms`. `left` is what the first leave of those means, in units of `scale`."""

    y: np.ndarray
    psi: np.ndarray
    plain: np.ndarray
    full: AreaEstimates
    left: np.ndarray
    terms: pd.Index
    scale: np.ndarray


def regression(fit: Fit, comparison: Comparison | None) -> Regression:
    if (design := with_context(fit)) is None:
        raise IrtsaeError(
            "The context check needs a model without context=True, with student covariates and "
            f"with {_SPARE_AREAS} more sampled areas than coefficients."
        )
    spec, direct = fit.model.specification, eblup_of(fit, comparison).table
    used, sampled, means = design.contextual, design.sampled_areas, context_means(design)
    scale = design.student_scale[used]
    slopes = spec.layers.students.slopes(fit.draws.values).mean(axis=0)[used] * scale
    y, psi = direct["direct"].to_numpy(copy=True), direct["variance"].to_numpy()
    y[sampled] -= (
        design.area_term_means[:, used] / scale - means.centre - means.values[sampled]
    ) @ slopes
    plain = np.c_[np.ones(len(y)), design.area_covariates]
    seen = ~np.isnan(y)
    left = means.values[seen] - plain[seen] @ np.linalg.lstsq(plain[seen], means.values[seen])[0]
    # A mean that hardly differs between areas would only make the regression singular.
    kept = np.abs(np.linalg.qr(left, mode="r").diagonal()) > 1e-6 * np.sqrt(len(left))
    terms = design.student_terms.values.columns[used][kept]
    full = eblup(y, psi, np.c_[plain, means.values[:, kept]])
    return Regression(y, psi, plain, full, left[:, kept], terms, scale[kept])


def with_context(fit: Fit) -> Design | None:
    """The design that the fit would have with the context, if it can have one and has none."""
    design = fit.model.specification.design
    if design.structure.context or not design.has_area_layer:
        return None
    design = replace(design, structure=design.structure._replace(context=True))
    needed = 1 + design.area_covariates.shape[1] + design.contextual.sum() + _SPARE_AREAS
    answered = np.unique(design.data.area_index[fit.model.specification.likelihood.answered])
    return design if design.contextual.any() and len(answered) >= needed else None
