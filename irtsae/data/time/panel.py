"""Areas over time: their table, where they exist, and whether the times were scored alike.

Inside irtsae, each of the user's areas, called a *site*, counts as a separate area at each time.
`on_grid` gives the table of areas a row for each of those, and `completed` fills what it can.

A site may have been opened, closed or redrawn. Where it does not exist, the model still carries it
as an area with no sample, which changes no other estimate; it has no weight and is in no table.
Where it exists and was not sampled, it is predicted and counts in the means. `known_existence`
takes from the tables which is which, and `settled_existence` decides what they leave open.
"""

import numpy as np
import pandas as pd

from irtsae.data.area_times import AreaTimes
from irtsae.data.files.labels import Labels, match_labels, sort_labels
from irtsae.data.files.names import find
from irtsae.data.files.tables import Table
from irtsae.data.responses.checks import chunks
from irtsae.data.screening import RealValues
from irtsae.errors import IrtsaeError, listing, warn

_TABLE = "an areas table with a row for each area at each {!r} at which it exists"


def one_row_each(areas: Table, area: str, time: str | None) -> Table:
    """The sites of a table that may have a row for each time."""
    if time is None or not find(time, list(areas.frame)):
        return areas
    first = ~pd.Index(areas.labels(area)).duplicated()
    return areas.with_frame(areas.frame[first].reset_index(drop=True))


def on_grid(table: Table, area: str, time: pd.Series, grid: AreaTimes) -> tuple[Table, np.ndarray]:
    """A table of areas with a row for each entry of the grid, and which of those it listed.

    `time` is the column of times as the user gave it, with one value for each of the grid's. A
    table without that column holds at all times. In one with it, an absent row takes whatever
    depends on the site alone or on the time alone.
    """
    site = grid.sites.get_indexer(table.labels(area))
    if columns := find(str(time.name), list(table.frame)):
        when = _time_positions(table, columns[0], grid.times.tolist())
        rows = table.frame.drop(columns=columns[0]).set_axis(grid.entry(site, when))[when >= 0]
        if len(repeated := rows.index[rows.index.duplicated()].unique()):
            raise IrtsaeError(
                f"{table.name} must have one row for each {area!r} and {columns[0]!r}, but repeats "
                f"{listing(grid.labels[k] for k in repeated)}. Remove the repeated rows."
            )
        frame = rows.reindex(range(len(grid.labels)))
        listed = frame.index.isin(rows.index)
        for name in [] if listed.all() else rows:  # a cell that the user left empty stays so
            frame[name] = _at_every_time(rows[name], grid).mask(listed & frame[name].isna())
    else:
        frame = table.frame.iloc[np.argsort(site)[grid.site]].reset_index(drop=True)
        listed = np.ones(len(frame), bool)
    frame[time.name] = time.to_numpy()[grid.time]
    return table.with_frame(frame, np.array(grid.labels)), listed


def _time_positions(table: Table, column: str, times: list[str]) -> np.ndarray:
    """Each row's position among the students' `times`, or -1 for another time."""
    by_row = table.labels(column)
    if strays := sort_labels(set(by_row) - set(times)):
        # Strays on both sides are one time spelled in two ways.
        match_labels(
            times, sort_labels(by_row), what="time", source="the students", target=table.name
        )
        warn(
            f"{table.name} also has the times {listing(strays)}, at which no student was tested. "
            "Those rows are not used."
        )
    return pd.Index(times).get_indexer(by_row)


def _at_every_time(column: pd.Series, grid: AreaTimes) -> pd.Series:
    """A column of some entries on the whole grid: filled, if it depends only on the site or time.

    Where sites do not recur, every column depends on the site. One that also follows the time, in
    more rows than there are times, belongs to the time.
    """
    time_first = column.nunique() > 1 and column.count() > len(grid.times)
    for group in (grid.time, grid.site) if time_first else (grid.site, grid.time):
        by_group = column.groupby(group[column.index])
        if (by_group.nunique() <= 1).all():
            return by_group.first().reindex(group).reset_index(drop=True)
    return column.reindex(range(len(grid.labels)))


def completed(
    table: Table, exists: np.ndarray, grid: AreaTimes, from_students: Labels = ()
) -> Table:
    """A table on the grid, with the empty cells filled that need no value from the user.

    The columns `from_students` are empty where a site has no sample, and are filled if they do not
    change. Areas that do not exist get stand-ins, only so that formulas can be evaluated there.
    """
    frame = table.frame.assign(**{n: _at_every_time(table.frame[n], grid) for n in from_students})
    if not exists.all():
        stand_ins = frame.groupby(grid.site).ffill().groupby(grid.site).bfill().ffill().bfill()
        frame = frame.where(pd.Series(exists, frame.index), stand_ins, axis=0)
    return table.with_frame(frame)


def known_existence(
    sampled: np.ndarray, listed: np.ndarray, areas: Table | None, time: str, grid: AreaTimes
) -> np.ndarray:
    """Where each site is known to exist: where it is `sampled`, or `listed` by the `areas` table.

    With no table, a site is known to exist only from its first sample to its last.
    """
    if areas is None:
        return grid.stack(np.logical_and(*_begun_and_going_on(grid.unstack(sampled))))
    if len(absent := grid.times[~grid.unstack(listed).any(axis=0)]):
        raise IrtsaeError(
            f"{areas.name} has no row for the times {listing(absent)} in {time!r}. Add one for "
            "each area that exists then or, if the table holds at all times, drop that column."
        )
    _warn_of_nonexistent(np.array(grid.labels)[~(sampled | listed)], time)
    return sampled | listed


def settled_existence(
    exists: np.ndarray,
    areas: Table | None,
    time: str,
    grid: AreaTimes,
    *,
    levels: np.ndarray,
    sample_weights: np.ndarray,
    sizes: np.ndarray | None,
) -> np.ndarray:
    """Decide the times before a site's first sample and after its last, if no table has times.

    Such a site is taken to last, unless the means over areas depend on it. `exists` is what is
    known, and `levels` are the `score_levels`. An area counts in the means by its population's
    `sizes` or, without those, by its `sample_weights`.
    """
    begun, goes_on = _begun_and_going_on(~np.isnan(levels))
    doubtful = np.array(grid.labels)[grid.stack(begun ^ goes_on)]
    if not len(doubtful) or (areas is not None and find(time, list(areas.frame))):
        return exists
    matters = _moves_means(
        begun, goes_on, levels, grid.unstack(sample_weights if sizes is None else sizes)
    )
    # With no table, nothing gives a size at the other times, or shows that any site lasts.
    if areas is None and (matters or sizes is not None or exists.sum() == len(grid.sites)):
        _warn_of_nonexistent(doubtful, time)
        return exists
    if areas is not None and matters:
        raise IrtsaeError(
            f"There are no students yet, or none any more, in {listing(doubtful)}. The means over "
            "areas depend on whether those were opened, closed or redrawn, or only not sampled, "
            f"and {areas.name} does not say. Give {_TABLE.format(time)}."
        )
    warn(
        f"The areas {listing(doubtful)} count as existing but not sampled. If they were opened, "
        f"closed or redrawn, give {_TABLE.format(time)}."
    )
    return exists | (areas is None)


def _warn_of_nonexistent(labels: np.ndarray, time: str) -> None:
    if len(labels):
        warn(
            f"The areas {listing(labels)} are taken not to exist, so they get no estimate and "
            f"count in no mean. If they exist and were not sampled, give {_TABLE.format(time)}."
        )


def _begun_and_going_on(sampled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sites by times: whether there is a sample then or before; and then or after."""
    return sampled.cumsum(axis=1) > 0, sampled[:, ::-1].cumsum(axis=1)[:, ::-1] > 0


def score_levels(responses: np.ndarray, area: np.ndarray, grid: AreaTimes) -> np.ndarray:
    """Sites by times: their mean score less that time's, in students' SDs; NaN with no students.

    A student's score is the mean of their answers, each less its item's mean.
    """
    given = sum((chunk >= 0).sum(axis=0) for chunk in chunks(responses))
    means = sum(chunk.clip(min=0).sum(axis=0) for chunk in chunks(responses)) / np.maximum(given, 1)
    sums = [np.sum(chunk - means, axis=1, where=chunk >= 0) for chunk in chunks(responses)]
    counts = [(chunk >= 0).sum(axis=1) for chunk in chunks(responses)]
    scores = pd.Series(np.concatenate(sums) / np.concatenate(counts).clip(1))
    scores -= scores.groupby(grid.time[area]).transform("mean")
    levels = scores.groupby(area).mean() / (scores.std(ddof=0) or 1)
    return grid.unstack(levels.reindex(range(len(grid.labels))).to_numpy())


def _moves_means(
    begun: np.ndarray, goes_on: np.ndarray, levels: np.ndarray, weights: np.ndarray
) -> bool:
    """Whether counting the sites outside their samples' span would move some time's mean.

    The shift is their share of the population times their gap from the other sites, in students'
    SDs. Sites that drop out of a sample at random cause one too, and are rightly counted, so the
    gap must exceed 2.5 standard errors. Where all sites are sampled at some time, it is enough that
    the shift is large, or that some stop as others start, which marks a redrawn map.
    """
    ever = begun[:, -1]
    redrawn = ((begun & ~goes_on).any(axis=0)[1:] & (goes_on & ~begun).any(axis=0)[:-1]).any()
    level = np.nanmean(levels[ever], axis=1)
    share = weights.max(axis=1)[ever] / weights.max(axis=1).sum()
    for out in filter(np.any, (begun ^ goes_on)[ever].T):
        inside, outside = (np.average(level[part], weights=share[part]) for part in (~out, out))
        spread = np.sqrt(np.mean((level - np.where(out, outside, inside)) ** 2))
        gap = abs(outside - inside)
        beyond_chance = gap > 2.5 * spread * np.sqrt(1 / out.sum() + 1 / (~out).sum())
        shift = gap * share[out].sum()
        if shift > 0.03 and (beyond_chance or (ever.all() and (redrawn or shift > 0.1))):
            return True
    return False


def check_omissions(
    responses: np.ndarray, time: np.ndarray, times: Labels, source: str, real: RealValues
) -> None:
    """Refuse scattered empty cells at some times, where others have only those of booklets.

    The share of students with such cells must be 10 points above another time's, and three times
    it. Times with fewer than 30 students are not compared.
    """
    sizes = np.bincount(time)
    shares = np.bincount(time, _fit_no_booklet(responses >= 0, time)) / sizes
    if "empty" in real or np.count_nonzero(sizes >= 30) < 2:
        return
    shares[sizes < 30] = np.nan
    low, high = int(np.nanargmin(shares)), int(np.nanargmax(shares))
    if shares[high] > max(shares[low] + 0.1, 3 * shares[low]):
        raise IrtsaeError(
            f"In {source}, {shares[high]:.0%} of the students of {times[high]} have empty cells "
            f"that no booklet explains, and {shares[low]:.0%} of those of {times[low]}. If omitted "
            "answers are empty at one time and scored 0 at another, the changes between them are "
            "false. Score them 0 at all times, and leave empty only the items that a student was "
            "not given. If that is so already, as in an adaptive test, give real_values='empty' "
            "(--real-values empty)."
        )


def _fit_no_booklet(given: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The students whose pattern of empty cells is no booklet's.

    A booklet gives many students one pattern. Omitted answers give rare ones (under 0.5% of a
    time's students, or under four) or, if a few items draw them all, common ones that are a single
    item short of another at that time.
    """
    packed = np.packbits(given, axis=1)
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    unexplained = np.bincount(pattern)[pattern] < np.maximum(0.005 * np.bincount(time)[time], 4)
    for t in np.unique(time):
        common = np.unique(pattern[(time == t) & ~unexplained])
        items = 1.0 * given[first[common]]
        lacks = (1 - items) @ items.T  # how many of the column's items the row lacks
        one_short = ((lacks == 1) & (lacks.T == 0)).any(axis=1)
        unexplained |= (time == t) & np.isin(pattern, common[one_short])
    return unexplained
