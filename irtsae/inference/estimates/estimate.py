"""The posterior of a statistic in each row of a table, and what can be read from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from irtsae.data.files.labels import as_label
from irtsae.data.ids import with_ids
from irtsae.display import Summarised, Summary
from irtsae.drawing.estimates import plot_estimates
from irtsae.errors import IrtsaeError, listing, number, require_choice, warn
from irtsae.inference.estimates.grouping import Key
from irtsae.inference.estimates.publishing import flagged, variance_between
from irtsae.inference.estimates.summaries import interval, summarise, summarise_normals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TITLES = {"mean": "Mean", "sd": "SD", "shares": "Share of students", "percentiles": "Percentile"}


@dataclass(frozen=True)
class Linked:
    """The position of each of the fit's `times`, and how the items' drift between them moves each
    row.

    `loadings` gives rows by independent standard normal errors. It is called only once times are
    compared, which is when the error is `counted`.
    """

    times: dict[str, float] | None
    loadings: Callable[[], np.ndarray]
    caution: Callable[[], str | None]
    counted: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Summarised):
    """One statistic for each group of students. `Fit.estimate` makes it.

    Attributes
    ----------
    table : pandas.DataFrame
        The ``by`` columns, ``time`` if the fit has times, ``level`` or ``percent``, and then ``n,
        estimate, mse, lower, upper, se``. Means add ``imprecise`` and ``reliability``, and shares
        ``from_score`` and ``to_score``. Last come ``suppressed`` and the user's own ids.
    draws : xarray.DataArray
        The posterior draws, with the dimension ``draw`` and one for each of those columns. A column
        that follows from another, as a region does from an area, is a coordinate along it.
    """

    statistic: str
    keys: list[Key]
    rows: pd.DataFrame  # each row's position in each key's labels, its `n` and `suppressed`
    values: np.ndarray  # draws by rows
    prob: float
    max_se: float
    unit: float  # the SD of the scale, or 1 for shares
    linked: Linked
    cuts: tuple[float, ...] = ()
    is_difference: bool = False
    caution: str | None = None

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.labelled()

    @cached_property
    def draws(self) -> xr.DataArray:
        places = [key for key in self.keys if key.of in ("areas", "schools")]
        places.sort(key=lambda key: -self.rows[key.name].nunique())
        finer = {}
        for k, key in enumerate(places):
            fixing = (fine for fine in places[:k] if self._follows(key, fine))
            if fine := next(fixing, None):
                finer[key.name] = fine.name
        dims = [key.name for key in self.keys if key.name not in finer]
        codes = [np.unique(self.rows[dim], return_index=True, return_inverse=True) for dim in dims]
        values = np.full((len(self.values), *(len(c[0]) for c in codes)), np.nan, self.values.dtype)
        positions: tuple[Any, ...] = (slice(None), *(c[2] for c in codes))
        values[positions] = self._sampled if dims else self._sampled[:, 0]
        labels, firsts = (
            self._key_columns(),
            {dim: c[1] for dim, c in zip(dims, codes, strict=True)},
        )
        coords = {
            name: (finer.get(name, name), labels[name].to_numpy()[firsts[finer.get(name, name)]])
            for name in labels
        }
        return xr.DataArray(values, coords, ["draw", *dims], name=self.statistic)

    def contrast(self, column: str, reference: object = None) -> pd.DataFrame:
        """Each row less the one that has the `reference` in `column`, and is otherwise the same.

        The reference is by default the column's first value. The table has ``reference`` before
        ``n``, and the ``probability`` that the difference is above 0. It is taken at each draw, so
        errors that both sides share cancel. A contrast of times counts the error of linking their
        scales, ``linking_se``.
        """
        return self.difference(column, reference).table

    def difference(self, column: str, reference: object = None) -> "Estimate":
        """A `contrast` as another `Estimate`: to plot, to rank, or to contrast again, as for the
        change in a gap."""
        key = self._key(column)
        codes = self.rows[key.name].to_numpy()
        code = codes.min() if reference is None else self.position(key.name, reference)
        if (codes == code).all():
            raise IrtsaeError(f"{column!r} has only {key.labels[code]!r}, so nothing to contrast.")
        if key.of == "times" and (caution := self.linked.caution()):
            warn(caution)
        return self.where(codes != code).less(self.where(codes == code), key.name)

    def ranks(self, among: str | None = None) -> pd.DataFrame:
        """The median ``rank`` of each row, 1 being the highest, with its ``lower`` and ``upper``.

        Parameters
        ----------
        among
            The column whose values are ranked, within each combination of the other columns. By
            default ``cluster``, else ``area``, else the first of ``by``.
        """
        if not self.keys:
            raise IrtsaeError("This is one figure, so it has no rank. Give `by`, as in by='area'.")
        names = [key.name for key in self.keys]
        among = among or next(name for name in ("cluster", "area", names[0]) if name in names)
        ranked, ranks = self._key(among).name, np.full(self.values.shape, np.nan, np.float32)
        # Shares can tie, and the order of the rows must not pass for a result.
        jitter = 1e-6 if self.statistic == "shares" else 0.0
        for peers in self._peers([name for name in names if name != ranked]):
            values = self._sampled[:, peers]
            if jitter:
                values = values + jitter * np.random.default_rng(0).random(values.shape)
            ranks[:, peers] = (-values).argsort(axis=1).argsort(axis=1) + 1
        ends = interval(ranks, self.prob)
        columns = {"lower": np.floor(ends["lower"]), "upper": np.ceil(ends["upper"])}
        whole = pd.DataFrame(columns).astype("Int64" if np.isnan(ranks[0]).any() else int)
        whole.insert(0, "rank", np.median(ranks, axis=0).astype(float))
        return self.labelled(whole)

    def exceedance(self, threshold: float) -> pd.DataFrame:
        """The ``probability`` that each row's statistic is above a score, or for shares a share."""
        threshold = number("threshold", threshold, "a score, or name an area with area=")
        return self.labelled(pd.DataFrame({"probability": self._above(threshold)}))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The estimates with their intervals. Suppressed rows are left out."""
        keys = [key.name for key in self.keys if key.name != "reference"]
        label = TITLES[self.statistic] + " (difference)" * self.is_difference
        line = 0.0 if self.is_difference else None
        return plot_estimates(
            self.table, keys, label=label, reference_line=line, times=self.linked.times, ax=ax
        )

    def position(self, column: str, label: object) -> int:
        """Where a value stands in the labels of a column. For irtsae's own use, as is all below."""
        labels = self._key(column).labels
        texts, wanted = [as_label(each) for each in labels], as_label(label)
        if wanted not in texts:
            what = "subscales" if column == "subscale" else f"values of {column!r}"
            raise IrtsaeError(f"reference is {label!r}, and the {what} are {listing(texts, 12)}.")
        return texts.index(wanted)

    def against(self, column: str, reference: object) -> "Estimate":
        """A `difference` that keeps the reference's rows too."""
        return self.less(self.where(self.rows[column] == self.position(column, reference)), column)

    def where(self, chosen: Any) -> "Estimate":
        """The rows that a mask, or their positions, pick."""
        chosen, loadings = np.asarray(chosen), self.linked.loadings
        return replace(
            self,
            rows=self.rows.iloc[chosen].reset_index(drop=True),
            values=self.values[:, chosen],
            linked=replace(self.linked, loadings=lambda: loadings()[chosen]),
        )

    def less(self, other: "Estimate", along: str | None = None) -> "Estimate":
        """Each row less the row of `other` that agrees with it in all of the other's keys but
        `along`, whose value there becomes the ``reference``. Unmatched rows are left out."""
        shared = [key.name for key in other.keys if key.name != along]
        sides = self.rows[shared].assign(_=0), other.rows[shared].assign(_=0)
        match = pd.MultiIndex.from_frame(sides[1]).get_indexer(pd.MultiIndex.from_frame(sides[0]))
        left, right = (
            self if (match >= 0).all() else self.where(match >= 0),
            other.where(match[match >= 0]),
        )
        rows = left.rows.assign(suppressed=left.rows["suppressed"] | right.rows["suppressed"])
        keys, counted = left.keys, self.linked.counted
        if along is not None:
            name = "reference" if "reference" not in rows else f"reference_{along}"
            keys = [*keys, self._key(along)._replace(name=name, of="scores", ids=None)]
            rows[name], counted = right.rows[along], counted or self._key(along).of == "times"
        first, second = left.linked.loadings, right.linked.loadings
        linked = replace(self.linked, loadings=lambda: first() - second(), counted=counted)
        values = np.subtract(left.values, right.values, out=right.values)
        caution = self.caution or other.caution
        return replace(
            left,
            keys=keys,
            rows=rows,
            values=values,
            linked=linked,
            is_difference=True,
            caution=caution,
        )

    def figures(self) -> pd.DataFrame:
        """The columns from ``estimate`` up to ``suppressed``."""
        if self._linking_se.any():  # a row without it must not make the mixture singular
            variances = np.broadcast_to(self._linking_se**2 + 1e-30, self.values.shape)
            table = summarise_normals(self.values, variances, self.prob)
        else:
            table = summarise(self.values, self.prob)
        if self.is_difference:
            # A row that is its own reference lies on neither side, and 0 would read as "below".
            table["probability"] = np.where(table["se"] > 1e-7 * self.unit, self._above(0), np.nan)
        elif self.statistic == "mean":
            table = flagged(table, self.variance_between(), self.max_se)
        if self.linked.counted:
            table["linking_se"] = self._linking_se
        if self.statistic == "shares":
            bounds, level = np.r_[-np.inf, self.cuts, np.inf], self.rows["level"]
            table = table.assign(from_score=bounds[level], to_score=bounds[level + 1])
        return table

    def variance_between(self) -> np.ndarray:
        """For each row, that of the true means of the places, or else of all the rows, that share
        its other keys."""
        shared = [key.name for key in self.keys if key.of not in ("areas", "schools")]
        between = np.full(len(self.rows), np.nan)
        for peers in self._peers(shared):
            everyone = len(peers) == len(between)
            between[peers] = variance_between(self.values if everyone else self.values[:, peers])
        return between

    def labelled(self, figures: pd.DataFrame | None = None, **more: np.ndarray) -> pd.DataFrame:
        """A row's keys, `n`, `figures` and any `more` columns; then `suppressed` and the ids."""
        table = self._key_columns().assign(n=self.rows["n"])
        table = table.join(self.figures() if figures is None else figures)
        table = table.assign(**more, suppressed=self.rows["suppressed"])
        for key in self.keys:
            if key.ids is not None and not _shows_ids(key):
                table = with_ids(table, key.ids.iloc[self.rows[key.name]], f"{key.name}_id")
        return table

    def _key_columns(self) -> pd.DataFrame:
        columns = {}
        for key in self.keys:
            labels = key.ids.array if key.ids is not None and _shows_ids(key) else key.labels
            columns[key.name] = labels[self.rows[key.name].to_numpy()]
        return pd.DataFrame(columns, index=self.rows.index)

    def _key(self, column: str) -> Key:
        require_choice("column", column, [key.name for key in self.keys])
        return next(key for key in self.keys if key.name == column)

    def _follows(self, key: Key, other: Key) -> bool:
        return self.rows.groupby(other.name)[key.name].nunique().max() == 1

    def _peers(self, names: list[str]) -> list[np.ndarray]:
        """The positions of the rows with an estimate, in sets that agree in these keys."""
        rows = self.rows[~np.isnan(self.values[0])]
        groups = rows.groupby(names or np.zeros(len(rows))).indices
        return [rows.index.to_numpy()[members] for members in groups.values()]

    def _above(self, threshold: float) -> np.ndarray:
        if self._linking_se.any():
            return ndtr((self.values - threshold) / (self._linking_se + 1e-30)).mean(axis=0)
        return np.where(np.isnan(self.values[0]), np.nan, (self.values > threshold).mean(axis=0))

    @cached_property
    def _linking_se(self) -> np.ndarray:
        if not self.linked.counted:
            return np.zeros(len(self.rows))
        return np.linalg.norm(self.linked.loadings(), axis=1)

    @cached_property
    def _sampled(self) -> np.ndarray:
        """The values, with any linking error drawn and added."""
        if not self.linked.counted:
            return self.values
        loadings = self.linked.loadings()
        errors = np.random.default_rng(0).normal(size=(len(self.values), loadings.shape[1]))
        return self.values + (errors - errors.mean(axis=0)) @ loadings.T

    def _summary(self) -> Summary:
        by = ", ".join(key.name for key in self.keys if key.of != "scores") or "the whole"
        title = f"{'Differences in ' * self.is_difference}{self.statistic}".capitalize()
        facts = {"by": by, "intervals": f"{100 * self.prob:g}%, from {len(self.values):,} draws"}
        return Summary(title, facts, self.table, (self.caution,) if self.caution else ())


def _shows_ids(key: Key) -> bool:
    """Whether the key's column has the name of the user's, and so holds their own values."""
    return key.ids is not None and key.ids.name == key.name and not key.as_text
