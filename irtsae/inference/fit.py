"""The result of sampling, and everything that is read from it."""

import os
from collections.abc import Sequence
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from irtsae.data.assessment import Assessment
from irtsae.data.files.tables import Source
from irtsae.data.ids import with_ids, with_time_ids
from irtsae.data.screening.declarations import Listed
from irtsae.data.subgroups import MISSING
from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, require_choice, warn, whole
from irtsae.inference.diagnostics import Diagnostics, diagnose
from irtsae.inference.estimates.benchmarking import Benchmark, benchmarked
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.estimate import Estimate
from irtsae.inference.estimates.estimator import PERCENTS, Estimator
from irtsae.inference.estimates.grouping import (
    AreaGroups,
    By,
    Key,
    area_key,
    at_any_times,
    require_several_areas,
    time_key,
)
from irtsae.inference.estimates.named_tables import (
    after_n,
    change_table,
    flagged_like,
    of_every_variable,
    subscale_if,
    with_answered,
    with_region_effects,
    with_shares,
)
from irtsae.inference.estimates.parameters import (
    coefficient_table,
    correlation_table,
    item_table,
    several_subscales,
)
from irtsae.inference.estimates.publishing import se_limit, suppression_caution
from irtsae.inference.prediction.new_areas import predicted_table
from irtsae.inference.prediction.plausible import (
    CONDITIONINGS,
    draw_abilities,
    draw_subscales,
    plausible_table,
)
from irtsae.inference.prediction.scoring import score_table
from irtsae.inference.storage import read_fit, write_fit
from irtsae.limits import MIN_CELL
from irtsae.models.joint import JointModel
from irtsae.models.specification import Specification


class Fit(Summarised):
    """Posterior draws with the model and data that gave them. `sample` and `load` make one.

    Tables are unrounded and in scores. Intervals are equal-tailed, with probability ``prob``.
    Methods that draw at random give the same result each time, unless given a ``random_seed``.
    Tables of areas end with the user's own area column, in its own type, to merge on. With times,
    they have a row for each area at each time at which it exists, and ``time`` after ``area``.

    ``n`` counts the students with a response. A row is marked ``suppressed`` if it should not be
    published because the results of fewer than ``min_cell`` students could be read from it, or from
    it and a total. The report, the workbook and the plots withhold such rows.

    With subscales the tables are of their composite. Where a method takes ``subscales=True``, that
    gives each subscale's rows instead, with a column ``subscale``.

    Attributes
    ----------
    model : JointModel
    idata : xarray.DataTree
        The groups ``posterior`` and ``sample_stats``, as ArviZ takes them.
    """

    def __init__(self, model: JointModel, idata: xr.DataTree) -> None:
        self.model, self.idata = model, idata

    @property
    def converged(self) -> bool:
        """Whether `diagnostics` found nothing wrong."""
        return self._diagnostics.converged

    @property
    def partial(self) -> bool:
        """Whether sampling was interrupted."""
        return bool(self.idata["posterior"].attrs["partial"])

    @property
    def draws(self) -> Draws:
        """The chains end to end, for irtsae's own use. `idata` has them with their labels."""
        return Draws(self.idata["posterior"].to_dataset())

    @cached_property
    def estimator(self) -> Estimator:
        """What answers `estimate`, without its warning, for irtsae's own use."""
        return Estimator(self._spec, self.draws)

    def diagnostics(self) -> Diagnostics:
        """R-hat and ESS of every parameter, divergences, and a verdict with remedies."""
        return self._diagnostics

    def estimate(
        self,
        statistic: str = "mean",
        by: By = "area",
        *,
        cuts: Sequence[float] | None = None,
        percents: Sequence[float] | None = None,
        prob: float = 0.95,
        max_se: float | None = None,
        min_cell: int = MIN_CELL,
        random_seed: int | None = None,
    ) -> Estimate:
        """A statistic of the students' scores, for any grouping of them.

        The result has a `table` and labelled `draws`, and gives contrasts, ranks and a plot. Areas
        count by their population size, or else by their students' weights. A warning names any
        that have neither.

        Parameters
        ----------
        statistic : {"mean", "sd", "shares", "percentiles"}
        by : str or list
            Any of "area", "cluster", "subscale", one of the model's subgroup columns, a column of
            the areas table or a student column that is constant within areas, and a mapping from
            areas to groups. ``[]`` gives the whole population. Times are never pooled: ``time``
            comes last, unless it is named. Without "subscale" the scores are the composite's.
        cuts
            For "shares": the increasing scores that part the levels. Level 0 lies below the first.
        percents
            For "percentiles". By default 10, 25, 50, 75 and 90.
        max_se
            Means with a larger ``se`` are flagged ``imprecise``. By default 0.3 of the scale's SD.
        """
        result = self.estimator.estimate(
            statistic,
            by,
            cuts=cuts,
            percents=percents,
            prob=prob,
            max_se=max_se,
            min_cell=min_cell,
            random_seed=random_seed,
        )
        if result.caution:
            warn(result.caution)
        return result

    def areas(
        self,
        *,
        prob: float = 0.95,
        max_se: float | None = None,
        benchmark: Benchmark | None = None,
        min_cell: int = MIN_CELL,
    ) -> pd.DataFrame:
        """Each area's mean: ``area, n, estimate, mse, lower, upper, se, imprecise, reliability``.

        ``estimate`` and ``mse`` are the posterior mean and variance. ``reliability`` is 1 − ``mse``
        / the variance between the areas' true means, at least 0, and NaN for a single area. A
        warning says if leaving out the imprecise areas would cut off one end of the table.

        Parameters
        ----------
        max_se
            Estimates with a larger ``se`` are flagged ``imprecise``. By default 0.3 of the
            scale's SD.
        benchmark
            An overall mean that the areas' estimates must average to. Each area's ``shift`` is
            reported, its square is added to ``mse``, and the interval grows to hold the
            unshifted one too. With times, a mapping from each to its mean.
        min_cell
            An area with fewer students is ``suppressed``, unless its estimate rests mostly on
            other areas. So is the next smallest, where the overall mean would give the first away.
        """
        means = self.estimate("mean", "area", prob=prob, max_se=max_se, min_cell=min_cell)
        table = means.table if benchmark is None else benchmarked(means, self.model.data, benchmark)
        return self._judged(table, max_se, "areas")

    def subscales(
        self, *, prob: float = 0.95, max_se: float | None = None, min_cell: int = MIN_CELL
    ) -> pd.DataFrame:
        """Each area's mean in each subscale: ``area, subscale``, the other columns of `areas`, and
        the number of its students who ``answered`` there. The model needs ``subscales``.

        Under the model's weights, an area's subscales average to its row of `areas`.
        """
        means = self._means(["area", "subscale"], prob, min_cell, max_se)
        return self._judged(with_answered(self._spec, means), max_se, "subscale means")

    def profiles(
        self, reference: str | None = None, *, prob: float = 0.95, min_cell: int = MIN_CELL
    ) -> pd.DataFrame:
        """Each area's mean in each subscale, less its composite or its mean in the `reference`.

        The columns are ``area, subscale, n, estimate, mse, lower, upper, se``, the
        ``probability`` that the difference is above 0, and ``answered``. With free items every
        subscale has the same mean over all students, so a strength is one relative to theirs.
        """
        several_subscales(self._spec, "profile")
        subscales = self._means(["area", "subscale"], prob, min_cell)
        if reference is not None:
            gaps = subscales.difference("subscale", reference)
            return with_answered(self._spec, gaps).drop(columns="reference")
        return with_answered(self._spec, subscales.less(self._means(["area"], prob, min_cell)))

    def correlations(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Of the true abilities in each pair of subscales: ``among, subscale, other, estimate, mse,
        lower, upper, se``.

        They are ``among`` all "students" of the weighted sample; their "residuals", given group and
        covariates; the "schools" within an area; and the "areas", at one time.
        """
        return correlation_table(self._spec, self.draws, prob)

    def clusters(
        self,
        *,
        prob: float = 0.95,
        max_se: float | None = None,
        subscales: bool = False,
        min_cell: int = MIN_CELL,
    ) -> pd.DataFrame:
        """Each sampled school's mean: ``area, cluster``, then the other columns of `areas`.

        The target is the mean of the school's population, of which its tested students are a
        sample. ``reliability`` is among all the schools. The fit needs ``cluster``.
        """
        means = self._means(["area", "cluster", *subscale_if(subscales)], prob, min_cell, max_se)
        return self._judged(means.table, max_se, "schools")

    def predict(
        self,
        new_areas: Source,
        *,
        prob: float = 0.95,
        max_se: float | None = None,
        min_cell: int = MIN_CELL,
        real_values: Listed = None,
    ) -> pd.DataFrame:
        """The means of areas outside the fit, from their covariates, in the columns of `areas`.

        Rows keep their order. An area that the fit has gets its row of `areas`, and is refused if
        its covariates or its size are not the fitted ones. ``reliability`` is among the fit's
        areas.

        Parameters
        ----------
        new_areas : path or DataFrame
            One row per area, with the area column, the columns of the area formula and, if the fit
            has population sizes, their column.
        real_values : number, str or list, optional
            As in `Assessment`, for the new rows.
        """
        table, ids = predicted_table(self._spec, self.draws, new_areas, prob, real_values)
        table = flagged_like(table, self.estimator.estimate("mean", "area", max_se=max_se))
        table = self.estimator.disclosure(min_cell).of_areas(table)
        return with_time_ids(with_ids(table, ids), self.model.data)

    def score(
        self,
        new_students: Source | Assessment,
        *,
        areas: Source | None = None,
        prob: float = 0.95,
        plausible_values: int = 0,
        real_values: Listed = None,
        random_seed: int | None = None,
    ) -> pd.DataFrame:
        """Score students with the fit's items and population, each apart from the others.

        One row per student, in their order: the id or ``row``, ``area, answered, estimate, mse,
        lower, upper, se, prior``. ``prior`` names the population that the student is taken from:
        a sampled "school" or "area", an "unsampled area", or "all" of the fit's.

        Parameters
        ----------
        new_students : path, DataFrame or Assessment
            Scores on any of the fit's items, empty where not given; the columns of the student
            formula; and, if known, the area and the school. Raw codes need an `Assessment`.
        areas : path or DataFrame, optional
            As for `predict`: the covariates of areas that the fit lacks, unless the students'
            own columns hold them.
        plausible_values
            How many to add, as ``pv1``, ... Each set comes from another posterior draw.
        real_values : number, str or list, optional
            As in `Assessment`, for the new rows.
        """
        spec, rng = self.model.specification, self.draws.generator(random_seed)
        return score_table(
            spec, self.draws, new_students, areas, prob, plausible_values, rng, real_values
        )

    def aggregate(
        self,
        by: AreaGroups = None,
        *,
        prob: float = 0.95,
        max_se: float | None = None,
        subscales: bool = False,
        min_cell: int = MIN_CELL,
    ) -> pd.DataFrame:
        """Means of groups of areas, weighted by population size or else by sampling weight.

        ``reliability`` is among these groups: low if they are alike, and NaN for a single one.

        Parameters
        ----------
        by
            A column of the areas table, a student column that is constant within areas, or a
            mapping from areas to groups. By default all areas form one group.
        """
        data = self.model.data
        if by is None and self._spec.items.free_location and data.times is None:
            warn(
                "With estimated difficulties the overall mean is the scale's origin, and says "
                "nothing about the population. Fix published items with item_table."
            )
        keys: list[str | Key] = [area_key(data, by).named("area"), *subscale_if(subscales)]
        return self._means(keys, prob, min_cell, max_se).table

    def regions(
        self, *, prob: float = 0.95, max_se: float | None = None, min_cell: int = MIN_CELL
    ) -> pd.DataFrame:
        """Each region's mean: ``region``, the other columns of `areas`, ``effect, effect_se``.

        Areas are weighted as in `aggregate`, and alike in a region that has no weights. ``effect``
        is how far the region lies from what its covariates predict. The model needs ``regions``.
        """
        if not self.model.regions:
            raise IrtsaeError(
                "This fit has no regions. Name their column with regions= in JointModel and fit "
                "again, or average its areas with fit.aggregate(column)."
            )
        by = area_key(self.model.data, self.model.regions).named("region")
        means = self.estimate("mean", by, prob=prob, max_se=max_se, min_cell=min_cell)
        return with_region_effects(self._spec, means, self.draws.values)

    def changes(
        self,
        by: AreaGroups = None,
        *,
        whole: bool = False,
        prob: float = 0.95,
        subscales: bool = False,
        min_cell: int = MIN_CELL,
    ) -> pd.DataFrame:
        """Each area's change between each pair of times. The data need ``time``.

        The columns are ``area, from_time, to_time, estimate, mse, lower, upper, se``, the
        ``probability`` of a rise, and ``linking_se``. That is the error from items whose
        difficulty drifts between the times; it is the same in all areas, and is part of ``se``.
        Small areas need ``population_size``, or the chance of who made up each cohort is left out.

        Parameters
        ----------
        by
            Groups of areas as in `aggregate`, whose changes are given instead.
        whole
            Give the changes of all areas together.
        """
        if whole and by is not None:
            raise IrtsaeError("Give changes either `by` for groups or whole=True, not both.")
        data = self.model.data
        units = area_key(data, by).named("area") if whole or by is not None else "area"
        keys = [units, time_key(data)._replace(ids=None), *subscale_if(subscales)]
        if caution := self.estimator.linking.caution:
            warn(caution)
        return change_table(self.estimate("mean", keys, prob=prob, min_cell=min_cell))

    def differences(
        self,
        by: AreaGroups = None,
        *,
        area: str | None = None,
        prob: float = 0.95,
        min_cell: int = MIN_CELL,
    ) -> pd.DataFrame:
        """Each area's mean minus that of the whole, of its region, or of another area.

        The columns are ``area, n, reference, estimate, mse, lower, upper, se`` and the
        ``probability`` that the difference is above 0, which is NaN where an area is its own
        reference. They come from the joint draws, so errors that both means share cancel.

        Parameters
        ----------
        by
            The regions, as in `aggregate`. A region, like the whole, includes the area itself.
        area
            The area to subtract, in place of `by`.
        """
        if by is not None and area is not None:
            raise IrtsaeError(
                "Give differences either `by` for regions or `area` for one, not both."
            )
        require_several_areas(self.model.data)
        means = partial(self._means, prob=prob, min_cell=min_cell)
        if area is not None:
            return after_n(means(["area"]).against("area", area).table, "reference")
        groups = area_key(self.model.data, by)._replace(name="reference", ids=None)
        return after_n(means(["area", groups]).less(means([groups])).table, "reference")

    def ranks(self, *, prob: float = 0.95, min_cell: int = MIN_CELL) -> pd.DataFrame:
        """Each area's median rank, 1 being highest: ``area, n, rank, lower, upper``."""
        return self.estimate("mean", "area", prob=prob, min_cell=min_cell).ranks()

    def exceedance(
        self, threshold: float | None = None, *, area: str | None = None, min_cell: int = MIN_CELL
    ) -> pd.DataFrame:
        """The ``probability`` that each area's mean exceeds a score, or another area's mean."""
        if (threshold is None) == (area is None):
            raise IrtsaeError("Give exceedance either a threshold or an area, such as area='A01'.")
        means = self.estimate("mean", "area", min_cell=min_cell)
        if threshold is not None:
            return means.exceedance(threshold)
        return means.against("area", area).exceedance(0).drop(columns="reference")

    def subgroups(
        self, *, prob: float = 0.95, max_se: float | None = None, min_cell: int = MIN_CELL
    ) -> pd.DataFrame:
        """Each subgroup's mean in each area: ``area, variable, subgroup``, the other columns of
        `areas`, and ``share``. The model needs ``subgroups``.

        Weighted by ``share``, an area's subgroups average to its mean. One with no sampled student
        is estimated too, unless the population is known to have none either.
        """

        def table(key: Key) -> pd.DataFrame:
            return with_shares(self._spec, self._means(["area", key], prob, min_cell, max_se), key)

        return self._judged(of_every_variable(self._spec, table), max_se, "subgroups")

    def gaps(self, *, prob: float = 0.95, min_cell: int = MIN_CELL) -> pd.DataFrame:
        """Each subgroup's mean less that of its area's ``reference``, the first in natural order.

        The columns are ``area, variable, subgroup, reference, estimate, mse, lower, upper, se``,
        and the ``probability`` that the gap is above 0. Gaps are not adjusted for covariates.
        """

        def table(key: Key) -> pd.DataFrame:
            return self._means(["area", key], prob, min_cell).contrast(key.name).drop(columns="n")

        gaps = of_every_variable(self._spec, table)
        return gaps[gaps["subgroup"] != MISSING].reset_index(drop=True)

    def levels(
        self,
        cuts: Sequence[float],
        *,
        prob: float = 0.95,
        random_seed: int | None = None,
        subgroups: bool = False,
        subscales: bool = False,
        min_cell: int = MIN_CELL,
    ) -> pd.DataFrame:
        """The share of each area's students at each proficiency level.

        One row per area and level: ``area, n, level, from_score, to_score, estimate, mse, lower,
        upper, se``. Level 0 lies below the first of the increasing scores in `cuts`. With
        `subgroups` the rows are each subgroup's, with ``variable, subgroup`` after ``area``.
        """
        return self._by_area("shares", subgroups, subscales, prob, min_cell, random_seed, cuts=cuts)

    def percentiles(
        self,
        percents: Sequence[float] = PERCENTS,
        *,
        prob: float = 0.95,
        random_seed: int | None = None,
        subgroups: bool = False,
        subscales: bool = False,
        min_cell: int = MIN_CELL,
    ) -> pd.DataFrame:
        """Percentiles of scores: ``area, n, percent, estimate, mse, lower, upper, se``."""
        return self._by_area(
            "percentiles", subgroups, subscales, prob, min_cell, random_seed, percents=percents
        )

    def spreads(
        self,
        *,
        prob: float = 0.95,
        random_seed: int | None = None,
        subgroups: bool = False,
        subscales: bool = False,
        min_cell: int = MIN_CELL,
    ) -> pd.DataFrame:
        """The SD of scores in each area: ``area, n, estimate, mse, lower, upper, se``.

        It is the whole SD, with what covariates and schools add to the residual one.
        """
        return self._by_area("sd", subgroups, subscales, prob, min_cell, random_seed)

    def items(self) -> pd.DataFrame:
        """Posterior means ``item, model, a, b, c, d1, ...`` in units of θ, then their ``_se``.

        The table can be given back as ``item_table``: its columns ``scaling_constant``,
        ``scale_mean`` and ``scale_sd`` keep the scores' scale. Any column of subscales comes last.
        """
        return item_table(self._spec, self.draws)

    def coefficients(self, *, prob: float = 0.95, min_cell: int = MIN_CELL) -> pd.DataFrame:
        """Both regressions and the SDs: ``parameter, term, estimate, mse, lower, upper, se``.

        ``beta_0`` and ``beta`` belong to the area layer and ``Gamma`` to the students, in scores
        per unit. ``sigma_u``, ``sigma_v`` and ``sigma`` are the SDs of areas, schools and students.
        The parameters of subgroups, spread and shape follow.
        """
        table = coefficient_table(self._spec, self.idata.children["posterior"].dataset, prob)
        return self.estimator.disclosure(min_cell).of_coefficients(table)

    def plausible_values(
        self,
        n: int = 5,
        *,
        conditioning: str = "joint",
        random_seed: int | None = None,
        own_ids: bool = False,
    ) -> pd.DataFrame:
        """Draws of scores: the student's id or ``row``, ``area``, ``conditioning``, ``pv1``, ...

        Each set comes from another posterior draw. Rows are in the students' order. With subscales
        those columns are the composite's. Under "joint" conditioning, ``pv1_<subscale>``, ...
        follow: the values of one number are drawn together, and so correlate as abilities do.

        Parameters
        ----------
        conditioning : {"joint", "areas", "covariates"}
            "joint" draws from the posterior; its area means are already shrunk, so
            `irtsae.fay_herriot` refuses them. "areas" redraws each area's level from its own
            students, and suits it. "covariates" ignores areas, which pulls their means together.
        own_ids
            Give the id in the students' own columns and types, to merge on, and not as text.
        """
        require_choice("conditioning", conditioning, CONDITIONINGS)
        if not (isinstance(n, Integral) and 1 <= n <= len(self.draws)):
            raise IrtsaeError(f"n is {n!r}. Ask for 1 to {len(self.draws):,} plausible values.")
        spec, draws = self.model.specification, self.draws
        states, rng = (
            (spec.population(draws[k]) for k in draws.spread(n)),
            draws.generator(random_seed),
        )
        if spec.items.subscales and conditioning == "joint":
            values = [draw_subscales(spec.likelihood, state, rng) for state in states]
            return plausible_table(spec, np.stack(values, axis=1), own_ids, conditioning)
        values = [
            draw_abilities(spec.likelihood, spec.design, s, conditioning, rng) for s in states
        ]
        return plausible_table(spec, np.column_stack(values), own_ids, conditioning)

    def to_arviz(self, draws: int | None = 1000, *, random_seed: int | None = None) -> xr.DataTree:
        """The fit with every group that ArviZ reads, for ``az.loo``, ``az.psense`` and its plots.

        Beside ``posterior`` and ``sample_stats`` these are ``observed_data``, ``prior``,
        ``prior_predictive``, ``posterior_predictive``, ``log_likelihood`` and ``log_prior``. The
        data are ``responses``, with −1 for an item not given, and each student's ``total_score``.

        Parameters
        ----------
        draws
            About how many to keep, evenly spaced in each chain; None for all. Fewer are kept where
            the new groups would take more than about 500 MB, in the predictive groups first.
        """
        from irtsae.inference.export import arviz_tree

        draws = None if draws is None else whole("draws", draws)
        return arviz_tree(self.model.graph, self.idata, draws, self.draws.generator(random_seed))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the draws, data and specification to one NetCDF file, for `irtsae.load`."""
        write_fit(self.model, self.idata, path, overwrite)

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        spec, sampled = self.model.specification, self.model.abilities == "sampled"
        abilities = spec.layers.students.ability_names() if sampled else set()
        return diagnose(self.idata, spec.inner_names() | abilities)

    @property
    def _spec(self) -> Specification:
        return self.model.specification

    def _judged(self, table: pd.DataFrame, max_se: float | None, units: str) -> pd.DataFrame:
        """A flagged table, with a warning if leaving out its imprecise rows would bias it."""
        sd = self.model.scale[1]
        if caution := suppression_caution(table, se_limit(max_se, sd), sd, units):
            warn(caution)
        return table

    def _means(
        self, by: Sequence[str | Key], prob: float, min_cell: int, max_se: float | None = None
    ) -> Estimate:
        """With any time where the named tables have it."""
        by = at_any_times(self.model.data, *by)
        return self.estimate("mean", by, prob=prob, max_se=max_se, min_cell=min_cell)

    def _by_area(
        self,
        statistic: str,
        subgroups: bool,
        subscales: bool,
        prob: float,
        min_cell: int,
        seed: int | None,
        **points: Any,
    ) -> pd.DataFrame:
        """The layout of `levels`, `percentiles` and `spreads`."""

        def table(*subgroup: Key) -> pd.DataFrame:
            by = at_any_times(self.model.data, "area", *subgroup, *subscale_if(subscales))
            result = self.estimate(
                statistic, by, prob=prob, min_cell=min_cell, random_seed=seed, **points
            )
            return after_n(result.table, "level", "from_score", "to_score", "percent")

        return of_every_variable(self._spec, table) if subgroups else table()

    def _summary(self) -> Summary:
        sizes, report = self.idata["posterior"].sizes, self._diagnostics
        facts = self.model.specification.facts() | {
            "draws": f"{sizes['chain']} chains of {sizes['draw']:,}"
        }
        table = self.estimator.estimate("mean", "area").table
        return Summary(f"Fit. {report.verdict}", facts, table, report.notes)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit written by `Fit.save`. No code in the file is run, formulas included."""
    return Fit(*read_fit(path))
