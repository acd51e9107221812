"""Prior and posterior predictive checks of item proportions, total scores and area means.

Both set the same weighted proportions against their distribution in replicated data. The
parameters of a replicate come from the priors (Box, 1980), which asks whether those leave room for
the data; or from the posterior (Rubin, 1984), which asks whether the fitted model reproduces them.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from irtsae.checks.replicates import (
    Replicator,
    Retest,
    answers_predict_items,
    is_adaptive,
    replicate_count,
    score_counts,
    sum_over_given,
)
from irtsae.checks.result import (
    LEVEL,
    Check,
    TooFewError,
    check_of_fit,
    require_options,
    verdict,
)
from irtsae.errors import IrtsaeError, listing
from irtsae.inference.estimates.summaries import interval
from irtsae.inference.fit import Fit
from irtsae.inference.prediction.replicates import replicate, total_scores, with_new_areas
from irtsae.models.joint import JointModel
from irtsae.models.specification import Specification

ITEMS, SCORES, AREAS = "item proportion", "score distribution", "area mean"
_BANDS = ["0%", *(f"{10 * k}-{10 * k + 10}%" for k in range(10)), "100%"]
_COUNTABLE = 5  # replicates in a tail; with fewer, a count says little about its size
_REMEDIES = {
    ITEMS: "Look at the item fit, and at any fixed values or tight priors of those items.",
    SCORES: "Ability may not have the model's shape, or the item model may be too simple; "
    "level shares and percentiles suffer more than means.",
    AREAS: "Those areas lie far from the area regression and are shrunk too much: check their "
    "data, or add a covariate that sets them apart.",
}


@check_of_fit
def posterior_predictive(
    fit: Fit,
    *,
    prob: float = 0.95,
    tolerance: float = 0.01,
    replicates: int | None = None,
    random_seed: int | None = None,
) -> Check:
    """Compare the data with data replicated from the posterior.

    Replicates keep each student's booklet, covariates, school and weight. The statistics are
    weighted proportions: of students with each item score, of students in each band of total
    score, and of the points earned in each area. For the last, every area's level is drawn afresh
    from the area layer.

    In an adaptive test, the scores and area means are those on all the items, with the answers not
    given drawn from each student's posterior; an item's replicates use that posterior too.

    Parameters
    ----------
    prob
        The probability of the equal-tailed predictive intervals.
    tolerance
        The largest gap between proportions to let pass, however significant.
    replicates
        Replicated data sets: by default 100 to 400, fewer for larger data.

    Returns
    -------
    Check
        Its table has ``statistic, label, n, observed, expected, lower, upper, p_value, flagged``.
        The tail probability ``p_value`` is two-sided.
    """
    replicator = Replicator(fit, replicates, random_seed)
    spec, rng, adaptive = replicator.spec, replicator.rng, replicator.adaptive
    measure, real = _Statistics(spec, adaptive), spec.data.responses
    observed = [] if adaptive else [measure(real, real, real)]
    replicated = []
    for draw, responses in zip(replicator.draws, replicator.data_sets(), strict=True):
        for_items = for_areas = responses
        if spec.design.has_area_layer:
            # This is the mixed predictive check of Marshall and Spiegelhalter (2003).
            for_areas = replicate(spec, with_new_areas(spec, draw, rng), rng, adaptive)
        if adaptive:
            retest = Retest(spec, draw, rng)
            for_items, completed = retest.replicated, retest.completed
            observed.append(measure(real, completed, completed))
        replicated.append(measure(for_items, responses, for_areas))
    table = measure.judge(np.mean(observed, axis=0), np.array(replicated), prob, tolerance)
    remedies = (_REMEDIES[name] for name in table.loc[table["flagged"], "statistic"].unique())
    return _verdict("Posterior predictive", table, remedies)


def prior_predictive(
    model: JointModel | Fit,
    *,
    prob: float = 0.95,
    tolerance: float = 0.01,
    replicates: int | None = None,
    random_seed: int | None = None,
) -> Check:
    """Check that the priors leave room for the data. It needs no sampling.

    The statistics, keywords and table are those of `posterior_predictive`. Bands of the total and
    middle scores of an item cannot fail it, since any vague prior expects few students there.
    The same model gives the same result each time, unless given a ``random_seed``.

    Give an adaptive test's fit, whose posterior completes the answers, in place of its model.
    """
    import pymc as pm

    fit, model = (model, model.model) if isinstance(model, Fit) else (None, model)
    if not isinstance(model, JointModel):
        raise IrtsaeError("prior_predictive takes an irtsae.JointModel(data, ...) or its fit.")
    require_options(tolerance=tolerance, replicates=replicates, prob=prob)
    spec, rng = model.specification, np.random.default_rng(random_seed or 0)
    real, adaptive = spec.data.responses, fit is not None and is_adaptive(fit)
    if fit is not None and adaptive:
        real = Retest(spec, fit.draws[len(fit.draws) - 1], rng).completed
    variables = {name: model.pymc_model[name] for name in spec.state_names()}
    count = replicate_count(spec, replicates)
    # Compiling these few small arrays would take far longer than interpreting them.
    values = pm.draw(list(variables.values()), count, random_seed=rng, mode="FAST_COMPILE")
    draws = (dict(zip(variables, draw, strict=True)) for draw in zip(*values, strict=True))
    data_sets = (replicate(spec, spec.population(draw), rng, adaptive) for draw in draws)
    measure = _Statistics(spec, adaptive)
    with threadpool_limits(1):
        replicated = np.array([measure(y, y, y) for y in data_sets])
    table = measure.judge(measure(real, real, real), replicated, prob, tolerance, monotone=True)
    if fit is None and table["flagged"].any() and answers_predict_items(real):
        raise TooFewError(
            "The prior predictive check does not apply before sampling: abler students had other "
            "items, as in an adaptive test. Give it the fit in place of the model."
        )
    remedy = "The priors or fixed item values all but rule out these data. Widen or correct them."
    return _verdict("Prior predictive", table, [remedy])


class _Statistics:
    """The weighted proportions that are compared: of item scores, bands of the total, and areas.

    With `all_items`, shares of the points are taken of answers to every item.
    """

    def __init__(self, spec: Specification, all_items: bool) -> None:
        self._spec, data, items = spec, spec.data, spec.items
        self._possible = (
            items.max_scores.sum()
            if all_items
            else np.maximum(sum_over_given(data.responses, 1.0 * items.max_scores), 1)
        )
        self._weights = data.answered * data.weights / data.weights.mean()
        scores, top = np.arange(items.cell_of.shape[1]), items.max_scores[:, None]
        given = (data.responses >= 0).sum(axis=0)
        # A right-or-wrong item has one row, for its right answers.
        self._cells = (scores <= top) & ((scores > 0) | (top > 1)) & (given > 0)[:, None]
        self._areas = np.flatnonzero((data.area_respondents > 0) & spec.design.has_area_layer)
        rows = [
            (ITEMS, items.names[i] + (f" = {k}" if top[i] > 1 else ""), given[i], k in (0, top[i]))
            for i, k in np.argwhere(self._cells)
        ]
        rows += [(SCORES, band, data.answered.sum(), False) for band in _BANDS]
        rows += [(AREAS, data.area_labels[d], data.area_respondents[d], True) for d in self._areas]
        self._rows = pd.DataFrame(rows, columns=["statistic", "label", "n", "monotone"])

    def __call__(
        self, for_items: np.ndarray, for_scores: np.ndarray, for_areas: np.ndarray
    ) -> np.ndarray:
        """Each of the three kinds of statistic, from the responses that are given for it."""
        weights, area = self._weights, self._spec.data.area_index
        counts = score_counts(self._spec, for_items, weights[None])[0]
        by_item = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
        share = total_scores(for_scores) / self._possible
        band = np.where(share < 1, np.ceil(10 * share - 1e-9), len(_BANDS) - 1).astype(int)
        by_band = np.bincount(band, weights, len(_BANDS)) / weights.sum()
        share = share if for_areas is for_scores else total_scores(for_areas) / self._possible
        earned, total = (np.bincount(area, v)[self._areas] for v in (weights * share, weights))
        return np.concatenate([by_item[self._cells], by_band, earned / total])

    def judge(
        self,
        observed: np.ndarray,
        replicated: np.ndarray,
        prob: float,
        tolerance: float,
        monotone: bool = False,
    ) -> pd.DataFrame:
        """Set the real data's statistics against the replicates'.

        The three kinds share the level equally, and each divides its part among its rows. With
        `monotone`, only statistics that rise or fall with ability can be flagged.
        """
        # An area's statistic is a mean of shares, which can vary less than a count of students.
        counted = np.where(self._rows["statistic"] == AREAS, np.inf, self._rows["n"])
        table = self._rows.assign(
            observed=observed,
            expected=replicated.mean(axis=0),
            **interval(replicated, prob),
            p_value=tail_probabilities(observed, replicated, counted),
        )
        impossible = (table["statistic"] == SCORES) & (observed == 0) & (table["expected"] == 0)
        table = table[~impossible].reset_index(drop=True)
        families = table.groupby("statistic")["n"]
        significant = table["p_value"] < LEVEL / families.ngroups / families.transform("size")
        large = (table["observed"] - table["expected"]).abs() > tolerance
        judged = table.pop("monotone") | (not monotone)
        return table.assign(flagged=significant & large & judged)


def tail_probabilities(observed: np.ndarray, replicated: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Two-sided tail probabilities of proportions of `n` students, from replicates by statistics.

    Replicates are counted where enough lie in the tail. Beyond, a t distribution with the spread
    of that side is used. It is on Anscombe's (1948) scale, arcsin √((x + 3/8) / (n + 3/4)), where a
    count x has an SD of at least 1 / (2√n), and a count of 0 looks no more extreme than it is.
    """
    size = len(replicated)
    beyond = np.minimum(
        (replicated >= observed - 1e-7).sum(axis=0), (replicated <= observed + 1e-7).sum(axis=0)
    )
    shares = ((np.clip(v, 0, 1) + 0.375 / n) / (1 + 0.75 / n) for v in (observed, replicated))
    real, others = (np.arcsin(np.sqrt(share)) for share in shares)
    centre = np.median(others, axis=0)
    same_side = np.maximum((others - centre) * np.sign(real - centre), 0)
    variance = np.maximum(2 * (same_side**2).mean(axis=0), np.maximum(0.25 / n, 1e-12))
    # The spread rests on half the replicates and an uncertain median: few degrees of freedom.
    fitted = stats.t.sf(np.abs(real - centre) / np.sqrt(variance), size / 4)
    tail = np.where(beyond >= _COUNTABLE, beyond / size, np.maximum(fitted, beyond / size))
    return np.minimum(2 * tail, 1)


def _verdict(name: str, table: pd.DataFrame, remedies: Iterable[str]) -> Check:
    bad = table[table["flagged"]].sort_values("p_value")
    kinds = {ITEMS: "item proportions", SCORES: "score distribution", AREAS: "area means"}
    *first, last = (kinds[kind] for kind in table["statistic"].unique())
    faults = (
        f"The {kind} is out of line with replicated data for {listing(rows['label'])}."
        for kind, rows in bad.groupby("statistic", sort=False)
    )
    agreement = (
        f"The {', '.join(first)} and {last} agree with replicated data, allowing for "
        f"{len(table):,} comparisons."
    )
    return verdict(name, table, (bad.empty, agreement), (len(bad), " ".join([*faults, *remedies])))
