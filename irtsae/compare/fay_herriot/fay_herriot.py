"""`irtsae.fay_herriot`: the area-level model on a table of direct estimates.

The function's signature and docstring are the one source of its options, also for the command line.
The helpers get them whole, as `areas.options`.
"""

from dataclasses import replace
from numbers import Integral, Real
from types import SimpleNamespace

import numpy as np
import pandas as pd

from irtsae.compare.direct.result import DirectResult
from irtsae.compare.direct.sample import has_column, refuse_first
from irtsae.compare.direct.survey import ratio
from irtsae.compare.fay_herriot import shares
from irtsae.compare.fay_herriot.areas import WHOLES, AreaTable
from irtsae.compare.fay_herriot.eblup import CHOICES, area_posterior, bootstrap_mse, eblup
from irtsae.compare.fay_herriot.finite_population import finite_target, unshared
from irtsae.compare.fay_herriot.mixed_eblup import METHODS, MixedFit
from irtsae.compare.fay_herriot.result import FayHerriotResult, area_result, area_table
from irtsae.data.files.names import require_columns
from irtsae.data.files.tables import Source, original_column
from irtsae.data.geography.neighbours import Neighbours
from irtsae.data.ids import ids_of, with_ids
from irtsae.data.screening.declarations import Declared, Listed
from irtsae.data.screening.numbers import checked_numbers
from irtsae.data.time.times import StatedTimes
from irtsae.errors import IrtsaeError, listing, require_choice
from irtsae.limits import thread_pools

_COLUMNS = (
    "area",
    "direct",
    "variance",
    "se",
    "offset",
    "time",
    "population_size",
    "sample_size",
    "regions",
    "effective_size",
)


def fay_herriot(
    areas: Source | DirectResult,
    *,
    area: str | None = None,
    direct: str = "estimate",
    variance: str | None = None,
    se: str | None = None,
    formula: str | None = None,
    method: str = "mix",
    transformation: str | None = None,
    effective_size: str | None = None,
    regions: str | None = None,
    neighbours: Neighbours | None = None,
    spatial: str = "sar",
    time: str | None = None,
    times: StatedTimes = None,
    impute_covariates: bool = False,
    population_size: str | None = None,
    sample_size: str | None = None,
    offset: str | None = None,
    sigma2_u: float | None = None,
    bootstrap: int = 0,
    random_seed: int | np.random.Generator | None = None,
    missing: Declared = None,
    real_values: Listed = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> FayHerriotResult:
    """Improve direct estimates with the Fay-Herriot model.

    It shrinks them towards a regression on area covariates, the more the noisier they are.

    Parameters
    ----------
    areas : DataFrame, path or the result of `irtsae.direct`
        One row for each area, or for each area and time.
    area : str, optional
        The column of area labels. By default `area`, or else row numbers from 1.
    direct : str
        The column of direct estimates, empty for an area with no sample.
    variance : str, optional
        The column of sampling variances, by default "variance".
    se : str, optional
        The column of standard errors, in place of variances.
    formula : str, optional
        Area covariates, such as "x1 + C(region)". An intercept is added unless ``0`` removes it.
    method : {"mix", "reml", "ml", "prasad-rao", "fay-herriot", "adjusted-reml", "bayes"}
        How the variance between areas is estimated. "adjusted-reml" is never zero, and "mix" takes
        it only where REML is. "bayes" integrates over that variance; `eblup` and `mse` are then the
        posterior mean and variance.
    transformation : {"arcsine", "arcsine-percent", "none"}, optional
        How shares from 0 to 1, or percentages, are transformed. The angles arcsin √p are fitted
        and transformed back, with a correction for bias. By default shares are transformed if their
        results would leave 0 to 1. What may be percentages has its intervals cut at 0 and 100, or
        is refused if that is not enough.
    effective_size : str, optional
        The column of the shares' effective sample sizes. By default their variances tell.
    regions : str, optional
        The column of each area's region, which gets a random effect.
    neighbours : DataFrame, GeoDataFrame or path, optional
        Pairs of neighbouring areas, an adjacency matrix, a .gal file, or boundaries. Pairs may have
        a column `weight`.
    spatial : {"sar", "bym2"}
        The model for the effects of neighbours. They are a simultaneous autoregression on the
        row-standardised weights, or the sum of a scaled intrinsic field and independent effects.
    time : str, optional
        The column of years, for Rao and Yu's model. An area then has a lasting effect and one that
        drifts as an AR(1). Years get means of their own if they differ beyond `formula`.
    times : str, list or dict, optional
        The order of the times, as "pre,post", or their positions, as "a=2018,b=2021". It is needed
        where the labels leave those in doubt, as in `Assessment`.
    impute_covariates : bool
        Keep areas with missing covariates. Those are predicted from the area's others, and the
        error of that joins the area's variance.
    population_size : str, optional
        The column of population sizes, to estimate the means of finite populations. The target is
        then the mean of each area's own students, not its model mean. The variances must have no
        finite-population correction (no `fpc` in `irtsae.direct`), because it is made here.
    sample_size : str, optional
        The column of sample sizes beside the population sizes, by default "n".
    offset : str, optional
        A column added to the regression with coefficient 1.
    sigma2_u : float, optional
        Use this variance between areas, and do not estimate it. It counts as an estimate made by
        `method`, so g3 stays in the MSE.
    bootstrap : int
        Add a parametric bootstrap MSE from this many replicates.
    random_seed : int or numpy.random.Generator, optional
        The seed of the bootstrap.
    missing : str, list or dict, optional
        Codes that stand for an empty cell, such as "poverty=-99". See `irtsae.Assessment`.
    real_values : number, str or list, optional
        Numbers and labels that look like codes for missing, slips or totals, but are real. The name
        of a column vouches for all of its numbers.
    encoding : str, optional
        The code page of a text file that is not Unicode, such as "cp1250".
    decimal : {".", ","}, optional
        The decimal mark, for a file whose numbers leave it unclear.
    sheet : str or int, optional
        The areas' worksheet, or data frame in an R file, by name or by number from 1.

    Returns
    -------
    FayHerriotResult
    """
    transformation = "arcsine" if transformation is None and effective_size else transformation
    options = SimpleNamespace(**locals())
    _check_options(options)
    # The products are long and thin: on a busy machine, BLAS threads only slow them down.
    with thread_pools().limit(limits=1 if neighbours is None else None, user_api="blas"):
        data = AreaTable(options)
        # A share of 0 or 1 with no variance has no linear fit.
        is_linear = transformation not in WHOLES and not (data.psi == 0).any()
        linear = _AreaFit(data, data.y, data.psi) if is_linear else None
        table = shares.within_range(data, None if linear is None else linear.target)
        if linear is not None and table is not None:
            return linear.result(table)
        whole = data.whole or 1
        angles = _AreaFit(data, *shares.to_angles(data, whole))
        table = shares.from_angles(data, whole, angles.model_means, angles.target, angles.finite)
        return angles.result(table, whole)


def _check_options(options: SimpleNamespace) -> None:
    """Refuse what is wrong whatever the data."""
    method, sigma2_u = options.method, options.sigma2_u
    bootstrap, seed = options.bootstrap, options.random_seed
    given = {name for name, value in vars(options).items() if value is not None}
    require_columns(**{name: getattr(options, name) for name in _COLUMNS})
    require_choice("method", method, CHOICES)
    require_choice("spatial", options.spatial, ["sar", "bym2"])
    if "transformation" in given:
        require_choice("transformation", options.transformation, [*WHOLES, "none"])
    is_count = isinstance(bootstrap, Integral) and not isinstance(bootstrap, bool)
    refuse_first(
        ({"variance", "se"} <= given, "Give variance or se, not both."),
        (
            "sigma2_u" in given
            and not (isinstance(sigma2_u, Real) and 0 <= float(sigma2_u) < np.inf),
            f"sigma2_u must be a number, 0 or more, not {sigma2_u!r}.",
        ),
        (
            not is_count or bootstrap < 0,
            f"bootstrap is a number of replicates, such as 500, not {bootstrap!r}.",
        ),
        (
            not isinstance(seed, np.random.Generator | None)
            and not (isinstance(seed, Integral) and int(seed) >= 0),
            f"random_seed must be an integer from 0, not {seed!r}.",
        ),
        (
            method == "bayes" and ("sigma2_u" in given or (is_count and bootstrap)),
            "method='bayes' integrates over the variance between areas, so it takes neither "
            "sigma2_u nor bootstrap. Leave them out, or use method='reml'.",
        ),
        (
            options.transformation == "none" and "effective_size" in given,
            "effective_size is only used with a transformation. Leave it out.",
        ),
        (
            "sample_size" in given and "population_size" not in given,
            "sample_size is only used with population_size. Give both, or neither.",
        ),
        (
            "times" in given and "time" not in given,
            "times orders a column of times. Name that with time= (--time).",
        ),
        (
            options.spatial != "sar" and "neighbours" not in given,
            f"spatial={options.spatial!r} needs `neighbours`. Give them, or leave it out.",
        ),
    )


class _AreaFit:
    """The table's model fitted to `y` and `psi`, which are its estimates or their angles.

    `model_means` is the table of the model means, and `target` the same for any finite
    populations, whose means stray from those with the variances `finite`.
    """

    def __init__(self, areas: AreaTable, y: np.ndarray, psi: np.ndarray) -> None:
        self.areas, options = areas, areas.options
        offset: np.ndarray | float = 0.0
        if options.offset is not None:
            offset = checked_numbers(areas.table, options.offset, "covariate", areas.real)
        is_finite = options.population_size is not None
        self.finite = areas.finite_variance(psi) if is_finite else np.zeros(len(y))
        x, left = areas.covariates.values.to_numpy(float), unshared(psi, self.finite)
        self.mixed, self.terms = self._fit_mixed(y - offset, psi)
        if self.mixed is not None:
            self.estimates = self.mixed.estimates
        elif options.method == "bayes":
            # The part of a population outside the sample strays by φ / L from the model mean.
            scatter = np.nan_to_num(ratio(self.finite, left))
            self.estimates = area_posterior(y - offset, psi, x, scatter)
        else:
            self.estimates = eblup(y - offset, psi, x, options.method, options.sigma2_u)
        self.model_means = means = area_table(areas.rows, y, psi, self.estimates, offset)
        if options.bootstrap:
            rng = np.random.default_rng(options.random_seed)
            means["bootstrap_mse"] = bootstrap_mse(
                y, psi, x, self.estimates, options.bootstrap, rng
            )
        self.target = (
            finite_target(means, self.finite).assign(finite_variance=self.finite)
            if is_finite
            else means
        )
        if is_finite and options.method == "bayes":  # its quantiles are for the part outside
            for end in ("lower", "upper"):
                self.target[end] = self.target["eblup"] + left * (means[end] - means["eblup"])

    def _fit_mixed(self, y: np.ndarray, psi: np.ndarray) -> tuple[MixedFit | None, list[str]]:
        """Any mixed model, and the terms, which include the times' means if those differ."""
        rows, structure, options = self.areas.rows, self.areas.structure, self.areas.options
        covariates = self.areas.covariates
        if structure is None:
            return None, list(covariates.values)
        if options.method not in METHODS or options.sigma2_u is not None or options.bootstrap:
            raise IrtsaeError(
                "A model with regions, neighbours, time or imputed covariates is fitted by "
                "method='reml' or 'ml' or the default, and takes neither sigma2_u nor bootstrap."
            )
        mixed = MixedFit(rows, structure, y, psi, covariates, options.method)
        if rows.times is not None and mixed.lacks_time_means():
            x = _with_time_means(covariates.values, rows.times.labels, rows.time, ~np.isnan(y))
            covariates = covariates._replace(values=x)
            mixed = MixedFit(rows, structure, y, psi, covariates, options.method)
        return mixed, list(covariates.values)

    def result(self, table: pd.DataFrame, whole: int | None = None) -> FayHerriotResult:
        """`table` is the target in the user's units: for angles, as shares of a `whole`."""
        areas, source, facts = self.areas, self.areas.table, dict(self.areas.facts)
        if whole is not None:
            facts["transformation"] = "arcsine; variances and coefficients are the angles'"
        if (suppressed := areas.suppressed()) is not None:
            table = table.assign(suppressed=suppressed)
        changes = self._changes(table, whole or np.inf)
        if has_column(source, areas.id_column):
            ids = original_column(source, areas.id_column)
            table = with_ids(table, ids)
            changes = None if changes is None else with_ids(changes, ids_of(changes["area"], ids))
        if areas.options.time is not None:
            table = with_ids(table, original_column(source, areas.options.time), "time_id")
        estimated = areas.options.sigma2_u is None
        result = area_result(
            self.model_means, self.estimates, self.terms, facts, estimated=estimated
        )
        return replace(result, table=table, _changes=changes)

    def _changes(self, table: pd.DataFrame, largest: float) -> pd.DataFrame | None:
        """With times, the changes in `table`, whose intervals end at the `largest` possible."""
        if self.mixed is None or self.areas.rows.times is None:
            return None
        # By the delta method, a transformation multiplies each row's error by a slope.
        slopes = np.sqrt(
            np.nan_to_num(ratio(table["mse"].to_numpy(), self.target["mse"].to_numpy()))
        )
        changes = self.mixed.changes(table["eblup"].to_numpy(), self.finite, slopes)
        changes[["lower", "upper"]] = changes[["lower", "upper"]].clip(-largest, largest)
        if "suppressed" in table:
            marked = table[table["suppressed"]].set_index(["area", "time"]).index
            ends = (changes.set_index(["area", end]).index for end in ("from_time", "to_time"))
            changes["suppressed"] = np.any([end.isin(marked) for end in ends], axis=0)
        return changes


def _with_time_means(
    x: pd.DataFrame, labels: list[str], time: np.ndarray, sampled: np.ndarray
) -> pd.DataFrame:
    """The covariates, and as many indicators of times as it takes to give each its own mean."""
    if len(unsampled := np.setdiff1d(time, time[sampled])):
        raise IrtsaeError(
            "The mean of all areas differs between times, and "
            f"{listing(labels[k] for k in unsampled)} has no direct estimate to tell its own. "
            "Remove the rows of that time."
        )
    for k in [*range(1, len(labels)), 0]:  # the first time is the reference
        indicator, basis = 1.0 * (time == k), np.linalg.qr(x[sampled].to_numpy(float))[0]
        if np.sum((indicator[sampled] @ basis) ** 2) < (1 - 1e-8) * indicator[sampled].sum():
            x = x.assign(**{f"time[{labels[k]}]": indicator})
    return x
