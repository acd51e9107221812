"""The posterior beside the EBLUP, area by area, with a verdict on how and why they differ.

The frequentist route starts from the fit's plausible values, so the two share the data and the
measurement model, and differ only in how they borrow strength across areas.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from irtsae.compare.area_route import VARIANCES, AreaRoute, applicable, area_route, check_route
from irtsae.compare.decomposition import LEAST_DRAWS, decompose
from irtsae.compare.fay_herriot.result import FayHerriotResult
from irtsae.compare.moments import Imputations, in_batches, of_moments, of_values
from irtsae.compare.subtests import Subtest, of_subscale
from irtsae.data.ids import area_names, with_area_ids
from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, IrtsaeWarning, listing, require_choice, warn
from irtsae.inference.fit import Fit
from irtsae.inference.prediction.plausible import CONDITIONINGS, ability_moments, draw_abilities
from irtsae.limits import MIN_CELL
from irtsae.models.specification import Specification

# The fewest and most posterior states to average over. "areas" divides by an information that some
# states leave near zero, and "covariates" keeps no level. Large samples know their items well.
_STATES = {"areas": (400, 2000), "joint": (400, 400), "covariates": (100, 100)}
_STUDENTS_TIMES_STATES = 4_000_000
_MOST_WORK, _FEWEST_STATES = 100_000_000, 100  # students times states, which only a census reaches
_FIRST = (  # the order of the leading columns
    *("area", "subscale", "n", "estimate", "mse", "direct", "direct_variance"),
    *("eblup", "g1", "g2", "g3", "eblup_mse", "eblup_lower", "eblup_upper"),
    *("posterior_g1", "posterior_g2", "posterior_g3", "posterior_rest"),
    *("mse_ratio", "standardised_difference", "shrinkage"),
)
_CLOSE = 0.3  # root mean square difference, in standard errors of the EBLUP
_SIMILAR = 0.85  # the least ratio of two MSEs, or of two areas' SDs, that counts as alike
_FEW_AREAS = 30  # beyond the coefficients; σ²_u is then known to no better than a quarter
_NOTABLE_SHARE = 0.1
_TINY_AREA = 5
_NOT_NORMAL = 1.1  # a shape's information on its location, over the normal's


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summarised):
    """The result of `irtsae.compare_with_eblup`.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each area: `area`, `n`; the posterior's `estimate` and `mse`; `direct`,
        `direct_variance`, `eblup`, `g1`, `g2`, `g3`, `eblup_mse` and the 95% interval
        `eblup_lower`, `eblup_upper`; `posterior_g1`, `posterior_g2`, `posterior_g3` and
        `posterior_rest`, which sum to `mse`; `mse_ratio` (mse / eblup_mse);
        `standardised_difference` ((estimate - eblup) / √eblup_mse); `shrinkage`; and Monte Carlo
        standard errors, whose names end in `_mcse`.
    verdict : str
        Whether the two agree, and why they differ.
    fay_herriot : FayHerriotResult
        The area-level fit. With population sizes it is that of the model means, while `table`
        holds the finite populations'.
    conditioning, variance : str
    plausible_values : int or None
        None stands for the limit of infinitely many.
    """

    table: pd.DataFrame
    verdict: str
    fay_herriot: FayHerriotResult
    conditioning: str
    variance: str
    plausible_values: int | None
    _route: AreaRoute
    _subscales: pd.DataFrame | None

    def subscales(self) -> pd.DataFrame:
        """Each subscale beside the EBLUP from its own items: the rows of `Fit.subscales`, with the
        columns of `table` but for the split of the posterior variance."""
        if self._subscales is None:
            raise IrtsaeError("This fit has one ability, whose comparison is in .table.")
        return self._subscales.copy()

    def changes(self) -> pd.DataFrame:
        """The EBLUP's changes between times, to set beside `Fit.changes`. It has the same target,
        but no linking error."""
        return self._route.changes()

    def _summary(self) -> Summary:
        table, parts = self.table, ("g1", "g2", "g3", "rest")
        facts = {
            "areas": f"{table['direct'].count():,} with a direct estimate, of {len(table):,}",
            "plausible values": (
                f"{self.plausible_values or 'their limit'}, conditioning {self.conditioning!r}"
            ),
            "EBLUP": f"{self.fay_herriot.method}, {self.variance} variances",
            "mean EBLUP terms": ", ".join(f"{p} {table[p].mean():.4g}" for p in parts[:3]),
            "mean posterior parts": ", ".join(
                f"{p} {table[f'posterior_{p}'].mean():.4g}" for p in parts
            ),
        }
        shown = table[["area", "n", "estimate", "mse", "direct", "eblup", "eblup_mse", "mse_ratio"]]
        return Summary(
            "Posterior and EBLUP", facts, shown.assign(area=area_names(table)), (self.verdict,)
        )


@dataclass(frozen=True, repr=False, eq=False)
class MethodComparison(Summarised):
    """The result of `irtsae.compare_methods`.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each `conditioning` and `variance`: `sigma2_u`, the mean `eblup_mse`, the
        median `mse_ratio`, `rms_difference` (of the standardised differences), and a `caution`
        that says why a row is not to be trusted or could not be computed.
    by_area : pandas.DataFrame
        `conditioning`, `variance`, and each area's row of a `Comparison.table` without the split
        of the posterior variance.
    """

    table: pd.DataFrame
    by_area: pd.DataFrame

    def _summary(self) -> Summary:
        marked = self.table.assign(caution=np.where(self.table["caution"] != "", "yes", ""))
        notes = ("The cautions are written out in .table.",)
        return Summary("EBLUPs against the posterior", {}, marked, notes, len(marked))


def compare_with_eblup(
    fit: Fit,
    *,
    conditioning: str = "areas",
    variance: str = "pooled",
    method: str = "mix",
    plausible_values: int | None = None,
    random_seed: int | None = None,
    min_cell: int = MIN_CELL,
) -> Comparison:
    """Take the frequentist route from the fit's plausible values, and set it beside the posterior.

    The route is weighted area means, Rubin's rules, and the Fay-Herriot EBLUP on the model's area
    covariates with the MSE g1 + g2 + 2 g3. It uses the data's weights, schools and population
    sizes, and the model's regions, neighbours, times and known context.

    Parameters
    ----------
    conditioning : {"areas", "joint", "covariates"}
        As in `Fit.plausible_values`. Only "areas" gives calibrated intervals; the others warn.
    variance : {"pooled", "gvf", "design", "students"}
        The sampling variance, as in `irtsae.direct`. Under the last two, an area with one school
        or student gets the pooled one, with a warning.
    method
        As in `irtsae.fay_herriot`.
    plausible_values
        How many to draw for each student; at least 2. By default none is drawn: the result is the
        limit of infinitely many, computed from each student's posterior mean and variance.
    random_seed
        For drawn `plausible_values` only. By default the fit's own.
    min_cell
        Rows whose direct estimate rests on fewer students are marked ``suppressed``; see
        `Fit.areas`.
    """
    _check(fit, plausible_values)
    spec, marked = fit.model.specification, fit.estimator.disclosure(min_cell).of_direct

    def route_of(test: Subtest) -> AreaRoute:
        check_route(test.spec, variance, method)
        values = _imputations(fit, test, plausible_values, conditioning, [variance], random_seed)
        return area_route(test.spec, values[variance], conditioning, method)

    route = route_of(Subtest(spec))
    parts = decompose(fit.draws.values, spec)[spec.data.exists].reset_index(drop=True)
    table = _beside(fit.estimator.estimate("mean", "area").table, route.table).join(parts)
    table["mse_ratio_mcse"] = table["mse_ratio"] * np.hypot(
        table["mse_mcse"] / table["mse"], table["eblup_mse_mcse"] / table["eblup_mse"]
    )
    verdict = _verdict(fit, table, route, drawn=plausible_values is not None)
    subscales = None
    if fit.model.subscales:
        subscales, remarks = _by_subscale(fit, route_of, route)
        subscales = marked(_for_the_user(subscales, spec))
        verdict += remarks
    return Comparison(
        marked(_for_the_user(table, spec)),
        " ".join(verdict),
        route.fay_herriot,
        conditioning,
        variance,
        plausible_values,
        route,
        subscales,
    )


def compare_methods(
    fit: Fit,
    *,
    method: str = "mix",
    plausible_values: int | None = None,
    random_seed: int | None = None,
) -> MethodComparison:
    """Run `compare_with_eblup` with every conditioning and every variance method.

    Warnings go to the column ``caution``. The arguments are those of `compare_with_eblup`.
    """
    _check(fit, plausible_values)
    spec, posterior = fit.model.specification, fit.estimator.estimate("mean", "area").table
    check_route(spec, VARIANCES[0], method)
    rows, tables = [], []
    for conditioning in ("areas", "joint", "covariates"):
        by_variance = _imputations(
            fit, Subtest(spec), plausible_values, conditioning, VARIANCES, random_seed
        )
        for variance, values in by_variance.items():
            key: dict[str, object] = {"conditioning": conditioning, "variance": variance}
            try:
                with warnings.catch_warnings(action="ignore", category=IrtsaeWarning):
                    route = area_route(spec, values, conditioning, method)
            except IrtsaeError as error:
                rows.append({**key, "caution": str(error)})
                continue
            table = _beside(posterior, route.table)
            tables.append(with_area_ids(table.assign(**key)[[*key, *table]], spec.data))
            sizes = {"sigma2_u": route.fay_herriot.sigma2_u, "eblup_mse": table["eblup_mse"].mean()}
            rows.append({**key, **sizes, **_headline(table), "caution": " ".join(route.cautions)})
    if not tables:
        raise IrtsaeError(rows[0]["caution"])
    columns = [*key, "sigma2_u", "eblup_mse", "mse_ratio", "rms_difference", "caution"]
    return MethodComparison(pd.DataFrame(rows)[columns], pd.concat(tables, ignore_index=True))


def _check(fit: Fit, plausible_values: object) -> None:
    if not isinstance(fit, Fit):
        raise IrtsaeError("The comparison takes the result of irtsae.sample or irtsae.load.")
    if (length := len(fit.draws)) < LEAST_DRAWS:
        raise IrtsaeError(
            f"The fit has {length} draws, and the comparison needs {LEAST_DRAWS}. Sample more."
        )
    possible = isinstance(plausible_values, Integral) and 2 <= int(plausible_values) <= length
    if not (plausible_values is None or possible):
        raise IrtsaeError(
            f"plausible_values is {plausible_values!r}. Ask for 2 to {length:,}: one alone would "
            "leave measurement error out of the variance."
        )


def _imputations(
    fit: Fit,
    test: Subtest,
    n: int | None,
    conditioning: str,
    variances: Sequence[str],
    random_seed: int | None,
) -> dict[str, Imputations]:
    """Of `n` drawn values or of their limit, each at evenly spaced posterior draws."""
    require_choice("conditioning", conditioning, CONDITIONINGS)
    spec, draws, rng = test.spec, fit.draws, fit.draws.generator(random_seed)
    if n is not None:
        theta = [
            draw_abilities(spec.likelihood, spec.design, test.state(draws[k]), conditioning, rng)
            for k in draws.spread(n)
        ]
        return of_values(spec, theta, variances)
    count = int(np.clip(_STUDENTS_TIMES_STATES // spec.data.n_students, *_STATES[conditioning]))
    count = min(count, max(_MOST_WORK // spec.data.n_students, _FEWEST_STATES), len(draws))
    states = ((test.state(draws[k]) for k in batch) for batch in in_batches(draws.spread(count)))
    batches = (ability_moments(spec.likelihood, spec.design, s, conditioning) for s in states)
    return of_moments(spec, batches, variances)


def _by_subscale(
    fit: Fit, route_of: Callable[[Subtest], AreaRoute], composite: AreaRoute
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of `Comparison.subscales`, and what holds of a subscale but not of the composite."""
    spec = fit.model.specification
    posterior = fit.estimator.estimate("mean", ["area", "subscale"]).table
    tables, remarks = [], []
    for k, label in enumerate(fit.model.subscales):
        try:
            with warnings.catch_warnings(action="ignore", category=IrtsaeWarning):
                route = route_of(of_subscale(spec, k)) if spec.layers.subscales else composite
        except IrtsaeError as error:
            blank = composite.table[["area", "n"]].reindex(columns=composite.table.columns)
            route = composite._replace(table=blank, cautions=[f"There is no EBLUP. {error}"])
        for text in route.cautions + route.notes:
            if text not in composite.cautions + composite.notes:
                remarks.append(f"In {label!r}: {text}")
                if text in route.cautions:
                    warn(remarks[-1])
        rows = posterior[posterior["subscale"] == label]
        tables.append(_beside(rows, route.table).assign(subscale=label))
    table = pd.concat(tables).sort_index(kind="stable", ignore_index=True)
    medians = table.groupby("subscale", sort=False)["mse_ratio"].median().dropna()
    ratios = ", ".join(f"{ratio:.2f} in {label!r}" for label, ratio in medians.items())
    summary = (
        "A subscale's EBLUP uses its own items, and the posterior the others' too: the ratio of "
        f"their MSEs is {ratios}."
    )
    return table, applicable((len(medians) > 1, summary)) + remarks


def _beside(posterior: pd.DataFrame, eblups: pd.DataFrame) -> pd.DataFrame:
    """Two tables with a row for each existing area, as one."""
    of_posterior = posterior[["estimate", "mse"]].reset_index(drop=True)
    table = eblups[["area", "n"]].join([of_posterior, eblups.loc[:, "direct":]])
    return table.assign(
        mse_ratio=table["mse"] / table["eblup_mse"],
        standardised_difference=(table["estimate"] - table["eblup"]) / np.sqrt(table["eblup_mse"]),
    )


def _for_the_user(table: pd.DataFrame, spec: Specification) -> pd.DataFrame:
    """With the columns in their documented order, and the user's ids."""
    order = [name for name in dict.fromkeys([*_FIRST, *table]) if name in table]
    return with_area_ids(table[order], spec.data)


def _headline(table: pd.DataFrame) -> dict[str, float]:
    """The size of the disagreement over all areas."""
    return {
        "rms_difference": float(np.sqrt((table["standardised_difference"] ** 2).mean())),
        "mse_ratio": float(table["mse_ratio"].median()),
    }


def _verdict(fit: Fit, table: pd.DataFrame, route: AreaRoute, drawn: bool) -> list[str]:
    """What undermines the comparison, then its result, then the causes that apply.

    `drawn` tells a number of plausible values from their limit.
    """
    gap, ratio = _headline(table).values()
    agree = gap <= _CLOSE and _SIMILAR <= ratio <= 1 / _SIMILAR
    reasons = route.cautions + _model_reasons(fit) + _sample_reasons(fit, table, drawn)
    distances = table["standardised_difference"].abs().sort_values(ascending=False)
    far = table["area"][distances.index[distances > 1]]
    sentences = applicable(
        (not fit.converged, "The fit has not converged, so do not rely on this."),
        (
            True,
            f"The posterior and the EBLUP {'agree' if agree else 'differ'}: their estimates are "
            f"{gap:.2f} standard errors apart (root mean square), and the posterior variance is "
            f"{ratio:.2f} times the EBLUP's MSE (median).",
        ),
        (reasons, " ".join(reasons)),
        (
            not (agree or reasons),
            "No usual cause applies. Check both models' residuals before publishing.",
        ),
        (len(far) > 0, f"They are over one standard error apart in {listing(far, 3)}."),
    )
    return sentences + route.notes


def _model_reasons(fit: Fit) -> list[str]:
    """What the posterior's model of the students has that a direct estimate lacks."""
    design, layers = fit.model.specification.design, fit.model.specification.layers
    low = high = sharpness = 1.0
    if layers.spread and layers.spread.by_area:
        ratios = layers.spread.area_ratios(fit.draws.values).mean(axis=0)
        low, high = np.quantile(ratios, [0.1, 0.9])
    if layers.shape:
        shapes = layers.shape.of_areas(fit.draws.means(layers.shape.state_names()))
        sharpness = shapes._replace(rows=shapes.rows[:1]).sharpness()
    return applicable(
        (
            not design.unknown_means.all(),
            "Only the posterior uses the known population means, to correct each sample's "
            "covariates, so its variance should be the smaller.",
        ),
        (
            design.clustered,
            "The posterior models each school's effect, while the direct variances come from the "
            "spread of a few school means.",
        ),
        (
            low < _SIMILAR * high,
            f"The posterior gives each area its own SD, mostly {low:.2f} to {high:.2f} times the "
            "typical one, and its g1 follows that; pooled direct variances do not.",
        ),
        (
            sharpness > _NOT_NORMAL,
            "Abilities are not normal, and the posterior weighs each student by that shape, "
            "while a direct estimate is their plain mean.",
        ),
    )


def _sample_reasons(fit: Fit, table: pd.DataFrame, drawn: bool) -> list[str]:
    """Where the EBLUP's large-sample approximations are strained."""
    sizes = table["n"][table["direct"].notna()]
    df = len(sizes) - fit.model.specification.design.area_terms.values.shape[1] - 1
    tiny = (sizes < _TINY_AREA).sum()
    share = (table["posterior_rest"] / table["mse"]).median()
    noise = np.sqrt((table["eblup_mcse"] ** 2 / table["eblup_mse"]).mean())
    remedy = "leave out plausible_values to remove it" if drawn else "more draws would reduce it"
    return applicable(
        (
            df < _FEW_AREAS,
            f"With {len(sizes)} sampled areas the variance between them is uncertain: the "
            "posterior averages over it and its prior, while the EBLUP corrects one estimate.",
        ),
        (
            tiny > _NOTABLE_SHARE * len(sizes),
            f"{tiny:,} area(s) have under {_TINY_AREA} students, whose direct estimates are "
            "further from normal than Fay-Herriot assumes.",
        ),
        (
            share > _NOTABLE_SHARE,
            f"Items, student regression and scale make up {share:.0%} of the posterior variance; "
            "Fay-Herriot takes that shared error as independent between areas.",
        ),
        (
            noise > _CLOSE / 2,
            f"Chance in the plausible values accounts for {noise:.2f} standard errors; {remedy}.",
        ),
    )
