"""The one question behind every table: a statistic of the scores, for any grouping of students.

At each posterior draw the population is a set of cells, each with a size and a distribution of
scores. A row of a table is a union of cells with shares w, so its mean, and its share at a level,
are Σ w × the cell's. Its variance is Σ w (the cell's variance + (the cell's mean − the row's)²),
and its percentiles are those of Σ w × the cell's distribution function.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from irtsae.data.disclosure import checked_min_cell
from irtsae.errors import IrtsaeError, listing, require_choice
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.drift import Linking
from irtsae.inference.estimates.estimate import TITLES, Estimate, Linked
from irtsae.inference.estimates.grouping import By, Grouping, Key, keys_of
from irtsae.inference.estimates.population.posterior import CellPosterior
from irtsae.inference.estimates.publishing import se_limit
from irtsae.inference.estimates.summaries import tails
from irtsae.inference.estimates.withholding import Disclosure
from irtsae.limits import MIN_CELL, thread_pools
from irtsae.models.specification import Specification

PERCENTS = (10, 25, 50, 75, 90)
_FIGURES = {"n", "estimate", "mse", "lower", "upper", "se", "suppressed"}


class Estimator:
    """Answers `Fit.estimate` for one fit, with no warning, and keeps what its tables share."""

    def __init__(self, spec: Specification, draws: Draws) -> None:
        self.spec, self.draws = spec, draws
        self.posterior = CellPosterior(spec, draws)
        self._disclosures: dict[int, Disclosure] = {}

    def disclosure(self, min_cell: int = MIN_CELL) -> Disclosure:
        rules = Disclosure(self.spec, self.draws, checked_min_cell(min_cell))
        return self._disclosures.setdefault(rules.min_cell, rules)

    @cached_property
    def linking(self) -> Linking:
        return Linking.of(self.spec, self.draws)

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
        """See `Fit.estimate`."""
        spec, points = self.spec, _checked_points(statistic, cuts, percents)
        limit, rules, _ = se_limit(max_se, spec.scale[1]), self.disclosure(min_cell), tails(prob)
        keys = keys_of(spec, by)
        if statistic == "shares":
            keys.append(Key("level", "scores", pd.Index(range(len(points) + 1))))
        elif statistic == "percentiles":
            keys.append(Key("percent", "scores", pd.Index(points)))
        names = pd.Index([*_FIGURES, *(key.name for key in keys)])
        if names.has_duplicates:
            raise IrtsaeError(
                f"by names {listing(names[names.duplicated()])}, as is a column of the result. "
                "Rename it in the data, or give the groups as a mapping from areas."
            )
        posterior = self.posterior
        if random_seed is not None:
            posterior = CellPosterior(spec, self.draws, random_seed)
        variable = next((key.variable for key in keys if key.of == "subgroups"), None)
        cells = posterior.cells(any(key.of == "schools" for key in keys), variable)
        grouping = Grouping(spec, cells, keys)
        by_subscale = spec.items.n_subscales > 1 and any(key.of == "subscales" for key in keys)
        # On a busy machine, threads slow small products tenfold.
        with thread_pools().limit(limits=1):
            values = _statistic(posterior, grouping, by_subscale, statistic, points)

        # Flatten groups by abilities by points into rows, in the order of the keys.
        group, ability, point = np.indices(values.shape[1:]).reshape(3, -1)
        rows = grouping.rows.assign(
            n=grouping.total(cells.respondents).astype(int), suppressed=rules.of_rows(grouping)
        )
        rows = rows.iloc[group].reset_index(drop=True)
        for key in keys:
            if key.name not in rows:
                rows[key.name] = ability if key.of == "subscales" else point
        values = values.reshape(len(values), -1)
        if grouping.empty.any():
            values = np.where(grouping.empty[group], np.nan, values)

        def loadings() -> np.ndarray:
            slopes = _slopes(posterior, grouping, by_subscale, statistic, points)
            time = grouping.rows[next(key.name for key in keys if key.of == "times")].to_numpy()
            by_row = self.linking.loadings(time[group], ability if by_subscale else None)
            return np.ravel(slopes)[:, None] * by_row

        times = spec.data.times and dict(
            zip(spec.data.times.labels, spec.data.times.lags[0], strict=True)
        )
        linked = Linked(times or None, loadings, lambda: self.linking.caution)
        unit = 1.0 if statistic == "shares" else spec.scale[1]
        result = Estimate(
            statistic,
            keys,
            rows,
            values,
            prob,
            limit,
            unit,
            linked,
            points,
            False,
            grouping.caution,
        )
        order = rows.sort_values([key.name for key in keys], kind="stable").index
        return result if order.is_monotonic_increasing else result.where(order)


def _statistic(
    posterior: CellPosterior,
    grouping: Grouping,
    by_subscale: bool,
    statistic: str,
    points: tuple[float, ...],
) -> np.ndarray:
    """Draws by the grouping's rows by abilities by levels or percents."""
    cells = grouping.cells
    if statistic == "mean":
        return _average(posterior, grouping, posterior.means(cells, by_subscale)[..., None])
    if statistic == "shares":
        return _average(posterior, grouping, posterior.figures(cells, by_subscale, points).shares)
    if statistic == "sd":
        means, variances = np.split(posterior.figures(cells, by_subscale).moments, 2, axis=-1)
        between = (means - grouping.average(means)[:, grouping.row]) ** 2
        return np.sqrt(grouping.average(variances + between))
    given = np.array(points) / 100, grouping.row, grouping.share, posterior.stream("percentiles")
    return np.array(
        [
            np.stack([distribution.quantiles(*given) for distribution in by_ability], axis=1)
            for (by_ability,) in posterior.distributions([cells], by_subscale)
        ]
    )


def _average(posterior: CellPosterior, grouping: Grouping, values: np.ndarray) -> np.ndarray:
    """`Grouping.average`, with the sampling error of subgroup shares that are not known.

    A subgroup's figure over several areas moves by Σ w (δp / p) (the cell's figure − the row's)
    when its share p of each area moves by δp. For a sample of n units that covers f of the area,
    δp has the variance (1 − f) p (1 − p) / n.
    """
    cells, averages = grouping.cells, grouping.average(values)
    uncertain = np.isnan(cells.known_shares) & (cells.domain_shares > 0)
    if cells.schools or averages is values or not uncertain.any():
        return averages
    areas, p = posterior.cells(False, None), cells.domain_shares
    units = np.maximum(areas.effective_units, 1)[cells.area]
    relative = uncertain * (1 - areas.tested[cells.area]) * (1 - p) / (units * np.maximum(p, 1e-9))
    errors = posterior.stream("shares").normal(0, np.sqrt(relative), values.shape[:2])
    moves = grouping.average(errors[..., None, None] * (values - averages[:, grouping.row]))
    return averages + moves - moves.mean(axis=0)


def _slopes(
    posterior: CellPosterior,
    grouping: Grouping,
    by_subscale: bool,
    statistic: str,
    points: tuple[float, ...],
) -> np.ndarray:
    """How far each figure moves when every score rises by one point.

    A share gains the density at its lower cut, and loses that at its upper one. Each density is
    that of a normal with the row's SD and its share F below the cut, φ(Φ⁻¹(F)) / SD.
    """
    if statistic != "shares":
        return np.array([float(statistic != "sd")])
    shares, sd = (
        _statistic(posterior, grouping, by_subscale, name, points).mean(axis=0)
        for name in ("shares", "sd")
    )
    z = ndtri(shares.cumsum(axis=-1)[..., :-1].clip(0, 1))
    densities = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * (sd + 1e-30))
    return -np.diff(densities, prepend=0, append=0)


def checked_cuts(cuts: Sequence[float] | None) -> np.ndarray:
    """The scores that part the proficiency levels, as an array."""
    edges = _numbers(cuts)
    if not (len(edges) and np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise IrtsaeError(f"cuts is {cuts!r}. Give increasing scores, such as 400, 475, 550.")
    return edges


def _checked_points(
    statistic: str, cuts: Sequence[float] | None, percents: Sequence[float] | None
) -> tuple[float, ...]:
    """The cuts of shares, or the percents of percentiles."""
    require_choice("statistic", statistic, TITLES)
    for name, value, user in (("cuts", cuts, "shares"), ("percents", percents, "percentiles")):
        if value is not None and statistic != user:
            raise IrtsaeError(f"{name} belongs to the statistic {user!r}, and not {statistic!r}.")
    if statistic != "percentiles":
        return tuple(checked_cuts(cuts)) if statistic == "shares" else ()
    wanted = _numbers(PERCENTS if percents is None else percents)
    if not (len(wanted) and ((wanted > 0) & (wanted < 100)).all()):
        raise IrtsaeError(f"percents is {percents}. Give numbers between 0 and 100.")
    return tuple(np.unique(wanted))


def _numbers(given: object) -> np.ndarray:
    """A number or a list of them as a vector, and anything else as an empty one."""
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        return np.zeros(0)
    return values if values.ndim == 1 else np.zeros(0)
