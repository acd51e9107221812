"""The plots of a fit's tables. Each picks its rows and its words, and `plot_estimates` draws."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from irtsae.data.files.labels import as_label, match_labels
from irtsae.data.files.names import find_one
from irtsae.data.ids import area_names, named
from irtsae.data.time.times import Times
from irtsae.drawing import style
from irtsae.drawing.estimates import NothingToDrawError, plot_estimates
from irtsae.errors import IrtsaeError, warn
from irtsae.inference.fit import Fit
from irtsae.limits import MIN_CELL
from irtsae.report.tables import Only, Tables, of_areas


def areas(
    fit: Fit | Tables,
    *,
    prob: float = 0.95,
    max_se: float | None = None,
    only: Only = None,
    min_cell: int = MIN_CELL,
    ax: Axes | None = None,
) -> Axes:
    """Each area's estimate and interval, in order of estimate, with a line at the overall mean.

    Up to 60 areas are named; more are drawn by rank. With several times there is no line.

    Parameters
    ----------
    prob
        The probability of the equal-tailed intervals.
    max_se
        Estimates with a larger ``se`` are marked as imprecise, as in `Fit.areas`.
    only
        The areas to show; by default all.
    min_cell
        Rows that `Fit.areas` would mark ``suppressed`` are left out.
    """
    tables = Tables.of(fit, prob=prob, max_se=max_se, min_cell=min_cell)
    table, data = tables.charted(tables["areas"], only), tables.fit.model.data
    overall = None
    if data.n_sites > 1 and (data.times is None or tables.charted_time):
        overall = {"Overall mean": tables.full("whole")["estimate"].iloc[-1]}
    label = f"Mean score, {_interval(tables)}"
    return plot_estimates(table, ["area"], label=label, reference_line=overall, ax=ax)


def levels(
    fit: Fit | Tables,
    cuts: Sequence[float] | None,
    *,
    only: Only = None,
    min_cell: int = MIN_CELL,
    ax: Axes | None = None,
) -> Axes:
    """The share of each area's students at each proficiency level, in order of mean level.

    Parameters
    ----------
    cuts
        The increasing scores that part the levels.
    only
        The areas to show; by default all.
    min_cell
        Rows that `Fit.areas` would mark ``suppressed`` are left out.
    """
    tables = Tables.of(fit, cuts=cuts, min_cell=min_cell)
    table = tables.charted(tables["levels"], only)
    return plot_estimates(table, ["area", "level"], label="Share of students", ax=ax)


def subgroups(
    fit: Fit | Tables,
    variable: str | None = None,
    *,
    prob: float = 0.95,
    only: Only = None,
    min_cell: int = MIN_CELL,
    ax: Axes | None = None,
) -> Axes:
    """The means of each area's subgroups with their intervals, in order of the area's mean.

    Up to 60 areas and 180 intervals are named; beyond that each subgroup's areas are drawn by
    rank. A subgroup that an area's population lacks is left blank.

    Parameters
    ----------
    variable
        One of the model's ``subgroups``; by default the first.
    prob
        The probability of the equal-tailed intervals.
    only
        The areas to show; by default all.
    min_cell
        Rows that `Fit.subgroups` would mark ``suppressed`` are left out.
    """
    tables = Tables.of(fit, prob=prob, min_cell=min_cell)
    table, key = _by_subgroup(tables, tables["subgroups"], variable, only)
    means = tables.charted(tables["areas"]).set_index("area")["estimate"]
    label = f"Mean score, {_interval(tables)}"
    return plot_estimates(table, ["area", key], label=label, order=means, ax=ax)


def gaps(
    fit: Fit | Tables,
    variable: str | None = None,
    *,
    prob: float = 0.95,
    only: Only = None,
    min_cell: int = MIN_CELL,
    ax: Axes | None = None,
) -> Axes:
    """Each area's gaps from its first subgroup, with their intervals, in order of mean gap.

    Many areas are drawn by rank, as in `subgroups`. A gap counts as having no sample if either
    of its subgroups has none.

    Parameters
    ----------
    variable
        One of the model's ``subgroups``; by default the first.
    prob
        The probability of the equal-tailed intervals.
    only
        The areas to show; by default all.
    min_cell
        Rows that `Fit.subgroups` would mark ``suppressed`` are left out.
    """
    tables = Tables.of(fit, prob=prob, min_cell=min_cell)
    table, cells = tables["gaps"], tables["subgroups"]
    sizes = cells["n"].set_axis([area_names(cells), cells["variable"], cells["subgroup"]])
    sides = ([area_names(table), table["variable"], table[k]] for k in ("subgroup", "reference"))
    table = table.assign(n=_smaller(sizes, *sides))
    table, key = _by_subgroup(tables, table, variable, only)
    reference = f"{style.shorten(key)} = {style.shorten(table['reference'].iloc[0])}"
    label = f"Gap from {reference},\nin scores, {_interval(tables)}"
    return plot_estimates(table, ["area", key], label=label, reference_line=0, ax=ax)


def profiles(
    fit: Fit | Tables,
    reference: str | None = None,
    *,
    prob: float = 0.95,
    only: Only = None,
    min_cell: int = MIN_CELL,
    ax: Axes | None = None,
) -> Axes:
    """Each area's subscales against its composite, with their intervals: `Fit.profiles`.

    Up to 60 areas and 180 intervals are named, in order of the first subscale; beyond that each
    subscale's areas are drawn by rank.

    Parameters
    ----------
    reference
        A subscale to take the composite's place.
    prob
        The probability of the equal-tailed intervals.
    only
        The areas to show; by default all.
    min_cell
        Rows that `Fit.areas` would mark ``suppressed`` are left out.
    """
    tables = Tables.of(fit, reference=reference, prob=prob, min_cell=min_cell)
    table = tables.charted(tables["profiles"], only)
    table = table.assign(  # a subscale that nobody had counts as unsampled
        n=table["answered"], subscale=pd.Categorical(table["subscale"], tables.fit.model.subscales)
    )
    base = "composite" if reference is None else f"mean in {style.shorten(reference)}"
    return plot_estimates(
        table,
        ["area", "subscale"],
        label=f"Distance from the area's {base},\nin scores, {_interval(tables)}",
        reference_line=0,
        order=table.groupby("area")["estimate"].first(),
        ax=ax,
    )


def trends(
    fit: Fit | Tables,
    *,
    prob: float = 0.95,
    only: Only = None,
    min_cell: int = MIN_CELL,
    ax: Axes | None = None,
) -> Axes:
    """Each area's mean over time, and that of all areas together.

    Up to six areas are named and have intervals; an open dot is a time with no sample. The
    intervals are of each time's mean. Those of the changes, in `changes`, also count the error of
    linking.

    Parameters
    ----------
    prob
        The probability of the equal-tailed intervals.
    only
        The areas to show; by default all.
    min_cell
        Rows that `Fit.areas` would mark ``suppressed`` are left out.
    """
    tables = Tables.of(fit, prob=prob, min_cell=min_cell)
    times, ax = _times(tables), style.axes(ax)
    x = times.lags[0]
    if tables.fit.model.data.n_sites > 1:
        whole = tables.full("whole")
        ax.fill_between(x, whole["lower"], whole["upper"], color="k", alpha=0.15, lw=0, zorder=2.5)
        ax.plot(x, whole["estimate"], "k--", label="All areas", zorder=2.5)
    return plot_estimates(
        named(of_areas(tables["areas"], only), tables.names),
        ["area", "time"],
        label=f"Mean score, {_interval(tables)}",
        times=dict(zip(times.labels, x, strict=True)),
        ax=ax,
    )


def changes(
    fit: Fit | Tables,
    from_time: object = None,
    to_time: object = None,
    *,
    prob: float = 0.95,
    only: Only = None,
    min_cell: int = MIN_CELL,
    ax: Axes | None = None,
) -> Axes:
    """Each area's change with its interval, in order of change.

    Up to 60 areas are named; more are drawn by rank. "No sample" is at either of the two times.

    Parameters
    ----------
    from_time, to_time
        By default the first time and the last.
    prob
        The probability of the equal-tailed intervals.
    only
        The areas to show; by default all.
    min_cell
        Rows that `Fit.areas` would mark ``suppressed`` are left out.
    """
    tables = Tables.of(fit, prob=prob, min_cell=min_cell)
    times = _times(tables).labels
    start = times[0] if from_time is None else as_label(from_time)
    end = times[-1] if to_time is None else as_label(to_time)
    first, last = match_labels(
        [start, end], times, what="time", source="the call", target="the fit"
    )
    if first >= last:
        raise IrtsaeError(f"from_time {start!r} must come before to_time {end!r}.")
    table = between(tables["changes"], start, end)
    if table.empty:
        raise NothingToDrawError(
            f"No area exists in both {start!r} and {end!r}. Use fit.changes(whole=True)."
        )
    for caution in tables.cautions("changes") if isinstance(fit, Fit) else ():
        warn(caution)  # a report prints it instead
    sizes = tables["areas"].set_index(["area", "time"])["n"]
    sides = ([table["area"], table[k]] for k in ("from_time", "to_time"))
    table = named(of_areas(table.assign(n=_smaller(sizes, *sides)), only), tables.names)
    label = f"Change from {style.shorten(start)} to {style.shorten(end)},\n{_interval(tables)}"
    return plot_estimates(table, ["area"], label=label, reference_line=0, ax=ax)


def between(changes: pd.DataFrame, start: str, end: str) -> pd.DataFrame:
    """The rows of a table of changes that run between two times."""
    return changes[(changes["from_time"] == start) & (changes["to_time"] == end)]


def _interval(tables: Tables) -> str:
    return f"with {100 * tables.prob:g}% interval"


def _smaller(sizes: pd.Series, *sides: list[pd.Series]) -> np.ndarray:
    """The smaller sample of each difference, whose `sides` are given by their keys in `sizes`."""
    return np.min([sizes.reindex(pd.MultiIndex.from_arrays(keys)) for keys in sides], axis=0)


def _by_subgroup(
    tables: Tables, table: pd.DataFrame, variable: str | None, only: Only
) -> tuple[pd.DataFrame, str]:
    """One variable's rows to chart, and the name of a new column that holds their subgroups.

    That column lists all the variable's subgroups, so each has the same colour in every plot.
    """
    variables, cells = tables.fit.model.subgroups, tables["subgroups"]
    name = (
        variables[0] if variable is None else find_one(variable, variables, "the fit's subgroups")
    )
    table = tables.charted(table[table["variable"] == name], only)
    labels = cells["subgroup"][cells["variable"] == name].unique()
    key = "subgroup" if name in table else name
    return table.assign(**{key: pd.Categorical(table["subgroup"], labels)}), key


def _times(tables: Tables) -> Times:
    times = tables.fit.model.data.times
    if times is None:
        raise IrtsaeError(
            "This fit has one time. Name the column of years with time= in Assessment."
        )
    return times
