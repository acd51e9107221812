"""Checks of the model of the areas, through the Fay-Herriot model of the comparison.

The posterior's area means are shrunk towards the model, so they would hide its faults. These checks
take the unshrunk direct estimates instead. `area_layer` tests their residuals, `context` asks if
the areas' mean covariates would predict them, and `spatial_autocorrelation` if neighbours would.
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from irtsae.checks.result import (
    LEVEL,
    Check,
    TooFewError,
    check_of_fit,
    verdict,
)
from irtsae.compare.comparison import Comparison, compare_with_eblup
from irtsae.compare.fay_herriot.eblup import AreaEstimates, eblup
from irtsae.compare.fay_herriot.result import FayHerriotResult
from irtsae.data.geography.graph import NeighbourGraph
from irtsae.data.geography.neighbours import Neighbours
from irtsae.data.ids import area_names, for_all_areas
from irtsae.errors import IrtsaeError, listing
from irtsae.inference.estimates.summaries import area_columns
from irtsae.inference.fit import Fit
from irtsae.models.design.context_means import context_means
from irtsae.models.design.design import Design
from irtsae.models.layers.space import site_graph

_TESTS = {"normality": "normality", "outliers": "the largest residual", "brown": "Brown's test"}
_SPARE_AREAS = 5  # beyond the coefficients, to test the context
_PERMUTATIONS, _LEAST_PAIRS = 999, 5


def eblup_of(fit: Fit, comparison: Comparison | None) -> FayHerriotResult:
    """The area-level model of this fit's comparison, which is computed unless it is given.

    Its table has a row for each of the model's areas, also for those that do not exist.
    """
    comparison = compare_with_eblup(fit) if comparison is None else comparison
    result, data = getattr(comparison, "fay_herriot", None), fit.model.data
    existing = list(compress(data.area_labels, data.exists))
    if result is None or list(area_names(result.table)) != existing:
        raise IrtsaeError("comparison must be the result of irtsae.compare_with_eblup(fit).")
    return replace(result, table=for_all_areas(result.table, data))


@check_of_fit
def area_layer(
    fit: Fit, comparison: Comparison | None = None, *, random_seed: int | None = None
) -> Check:
    """Test the area layer: normality of the residuals, outliers and Brown's goodness of fit.

    The residuals are those of unshrunk direct estimates from the area regression, each in its own
    standard deviations. Each of the three tests is at the 1% level.

    Parameters
    ----------
    comparison
        The result of `irtsae.compare_with_eblup` for this fit. By default it is computed.
    random_seed
        Has no effect, because that comparison draws nothing.

    Returns
    -------
    Check
        Its table has ``area, n, direct, synthetic, residual, flagged`` for the sampled areas.
        ``flagged`` marks outliers.
    """
    result = eblup_of(fit, comparison)
    table = area_columns(fit.model.data).join(result.table[["direct", "synthetic", "residual"]])
    table = table[table["direct"].notna()].reset_index(drop=True)
    size = table["residual"].abs()
    table["flagged"] = 2 * size.count() * stats.norm.sf(size) < LEVEL
    tests = result.diagnostics().set_index("check").dropna()
    if fit.model.area_effects != "normal":  # the other two tests are of normal effects
        table["flagged"], tests = False, tests.loc[["brown"]]
    p_values = ", ".join(f"{_TESTS[name]} p = {p:.2g}" for name, p in tests["p_value"].items())
    passed = bool(tests["passed"].all())
    message = (
        f"The {len(table):,} sampled areas agree with the area layer: {p_values}."
        if passed
        else f"The sampled areas do not agree with the area layer: {p_values}. The largest "
        f"residuals are those of {listing(table['area'][size.nlargest(3).index])}. Such areas are "
        "shrunk too much: check their data, add an area covariate that sets them apart, or give "
        "area_effects='student-t'."
    )
    return Check("Area layer", passed, message, table)


@check_of_fit
def context(fit: Fit, comparison: Comparison | None = None, *, min_share: float = 0.1) -> Check:
    """Test whether the model needs ``context=True``.

    The direct estimates, less what the sampling error of their covariates adds, are regressed on
    the areas' means of the student terms: the known ones, or else those that the samples predict.
    Without the context, areas at either end of such a mean are shrunk towards the middle.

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
    model = context_regression(fit, comparison)
    count, first = len(model.scale), model.plain.shape[1]
    beta, covariance = model.full.beta[first:], model.full.beta_covariance[first:, first:]
    df, se = np.isfinite(model.y).sum() - len(model.full.beta), np.sqrt(covariance.diagonal())
    # Wald's test of all the means together: βᵀ V⁻¹ β over their number has an F distribution.
    wald = beta @ np.linalg.solve(covariance, beta)
    p_value = stats.f.sf(wald / count, count, df) if count else 1.0
    explained = np.var(model.residual_means @ beta)
    share = explained / (explained + model.full.sigma2_u) if explained else 0.0
    needed = p_value < LEVEL and share > min_share
    of_terms = 2 * stats.t.sf(np.abs(beta / se), df)
    table = pd.DataFrame(
        {
            "term": model.scale.index,
            "estimate": beta / model.scale.to_numpy(),
            "se": se / model.scale.to_numpy(),
            "p_value": of_terms,
            "flagged": needed & (of_terms <= max(of_terms.min(initial=1), LEVEL)),
        }
    )
    effect = f"explain {share:.0%} of the variance between areas (p = {p_value:.2g})"
    use = "add little" if share <= min_share else "are not shown to help"
    return verdict(
        "Context",
        table,
        (not needed, f"The areas' means of the student terms {use}: they {effect}."),
        (
            needed,
            f"The areas' means of {listing(table['term'][table['flagged']])} {effect}, and the "
            "model does not use that. Areas at either end of those means are shrunk towards the "
            "middle, and unsampled ones lose the most. Give context=True (--context).",
        ),
    )


class ContextRegression(NamedTuple):
    """The Fay-Herriot model `full` of the estimates `y`, whose variances are `psi`.

    Its covariates are the `plain` ones, then the areas' means of some student terms, in units of
    their `scale`. `residual_means` is what the plain covariates leave of those means.
    """

    y: np.ndarray
    psi: np.ndarray
    plain: np.ndarray
    full: AreaEstimates
    residual_means: np.ndarray
    scale: pd.Series


def context_regression(fit: Fit, comparison: Comparison | None) -> ContextRegression:
    """The test of contextual effects in the manner of Mundlak (1978), at the level of the areas.

    A sample's mean covariates x̄ differ from its area's μ by sampling error, which its direct
    estimate shares. So Γᵀ(x̄ − μ) is taken off first, with Γ the students' slopes.
    """
    if (design := with_context(fit)) is None:
        raise IrtsaeError(
            "The context check needs a model without context=True, with student covariates and "
            f"with {_SPARE_AREAS} more sampled areas than coefficients."
        )
    y, psi = eblup_of(fit, comparison).table[["direct", "variance"]].to_numpy(copy=True).T
    used, means = design.contextual, context_means(design)
    scale = design.student_scale[used]
    slopes = fit.model.specification.layers.students.slopes(fit.draws.values).mean(axis=0)
    of_samples = design.area_term_means[:, used] / scale - means.centre
    y[design.sampled_areas] -= (of_samples - means.values[design.sampled_areas]) @ (
        slopes[used] * scale
    )
    plain, seen = np.c_[np.ones(len(y)), design.area_covariates], ~np.isnan(y)
    residual = (
        means.values[seen] - plain[seen] @ np.linalg.lstsq(plain[seen], means.values[seen])[0]
    )
    # A mean that hardly differs between areas would only make the regression singular.
    varies = np.abs(np.linalg.qr(residual, mode="r").diagonal()) > 1e-6 * np.sqrt(len(residual))
    full = eblup(y, psi, np.c_[plain, means.values[:, varies]])
    scales = pd.Series(scale, design.student_terms.values.columns[used])
    return ContextRegression(y, psi, plain, full, residual[:, varies], scales[varies])


def with_context(fit: Fit) -> Design | None:
    """The design that the fit would have with the context, if it can have one and has none."""
    design = fit.model.specification.design
    if design.structure.context or not design.has_area_layer:
        return None
    design = replace(design, structure=design.structure._replace(context=True))
    needed = 1 + design.area_covariates.shape[1] + design.contextual.sum() + _SPARE_AREAS
    answered = np.unique(design.data.area_index[fit.model.specification.likelihood.answered])
    return design if design.contextual.any() and len(answered) >= needed else None


@check_of_fit
def spatial_autocorrelation(
    fit: Fit,
    neighbours: Neighbours | NeighbourGraph | None = None,
    comparison: Comparison | None = None,
    *,
    random_seed: int | None = None,
) -> Check:
    """Test the areas' residuals for positive spatial autocorrelation, by Moran's I.

    The residuals are those of `area_layer`, summed over any times. For the n sampled areas'
    centred residuals z and their weights W, I = n zᵀWz / (zᵀz Σ W) (Moran, 1950). It is judged
    against permutations among those areas.

    Parameters
    ----------
    neighbours
        As in `irtsae.JointModel`. By default the model's own.
    comparison
        The result of `irtsae.compare_with_eblup` for this fit. By default it is computed.

    Returns
    -------
    Check
        Its table has one row: ``areas, pairs, morans_i, expected, p_value, flagged``.
    """
    graph = neighbour_graph(fit, neighbours)
    sums, counts = residuals_by_site(fit, eblup_of(fit, comparison).table)
    seen = np.flatnonzero(counts)
    weights = graph.symmetric[seen][:, seen]
    if (pairs := weights.nnz // 2) < _LEAST_PAIRS:
        raise TooFewError(f"Only {pairs} pair(s) of sampled areas are neighbours, too few to test.")
    z = sums[seen] / np.sqrt(counts[seen])
    z, rng = z - z.mean(), fit.draws.generator(random_seed)
    orders = (z, *(rng.permutation(z) for _ in range(_PERMUTATIONS)))
    morans = np.array([v @ (weights @ v) for v in orders]) * len(z) / weights.sum() / (z @ z)
    p_value = (morans >= morans[0]).mean()
    row = {"areas": len(z), "pairs": pairs, "morans_i": morans[0], "expected": -1 / (len(z) - 1)}
    table = pd.DataFrame([row | {"p_value": p_value, "flagged": p_value <= LEVEL}])
    test = f"Moran's I is {morans[0]:.2f} over {pairs:,} pairs of sampled areas (p = {p_value:.2g})"
    alike, modelled = p_value <= LEVEL, fit.model.specification.layers.space is not None
    return verdict(
        "Spatial autocorrelation",
        table,
        (not alike and modelled, f"Neighbours are no more alike than the model has them: {test}."),
        (
            not alike and not modelled,
            f"Neighbours are no more alike than chance, so neighbours= would add little: {test}.",
        ),
        (alike, f"Neighbours are alike: {test}."),
        (
            alike and modelled,
            "Check that the model's neighbours are these, or add a covariate or regions that "
            "follow the map.",
        ),
        (
            alike and not modelled,
            "Give them to the model with neighbours= (--neighbours), so that areas borrow.",
        ),
    )


def neighbour_graph(fit: Fit, neighbours: Neighbours | NeighbourGraph | None) -> NeighbourGraph:
    """The graph of the neighbours that are given, or else the model's."""
    graph = (
        fit.model.specification.design.structure.neighbours if neighbours is None else neighbours
    )
    if graph is None:
        raise IrtsaeError(
            "This fit has no neighbours. Give spatial_autocorrelation pairs of areas, a .gal file "
            "or boundaries, and give impact the neighbours that the check was given."
        )
    return graph if isinstance(graph, NeighbourGraph) else site_graph(fit.model.data, graph)


def residuals_by_site(fit: Fit, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each site's sum of residuals over the times, and their number, from `eblup_of`'s table."""
    residuals = fit.model.data.area_times.unstack(table["residual"].to_numpy())
    return np.nansum(residuals, axis=1), np.isfinite(residuals).sum(axis=1)
