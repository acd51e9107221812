"""What the estimates show, in plain sentences: for the report's opening, and for its sections.

Counts and ranges are of the rows that are shown, so that the text gives away no withheld one.
"""

import numpy as np
import pandas as pd

from irtsae.data.subgroups import MISSING
from irtsae.errors import counted
from irtsae.inference.estimates.summaries import summarise
from irtsae.inference.estimates.withholding import shown
from irtsae.inference.fit import Fit
from irtsae.models.integral.shapes import EDGES
from irtsae.models.layers.spread import MOST_TREND
from irtsae.models.subgroup_terms import Subgrouping
from irtsae.report.plots.estimates import between
from irtsae.report.plots.model import shape_densities
from irtsae.report.tables import Tables


def opening(tables: Tables) -> list[str]:
    """The overall mean, how the areas differ, the lowest level, and what is withheld."""
    model, form = tables.fit.model, f"z,.{tables.digits}f"
    areas, whole = tables.latest(with_sides(tables)), tables.full("whole").iloc[-1]
    when = "" if model.data.times is None else f" in {model.data.times.labels[-1]}"
    start = f"The {'overall ' * (len(areas) > 1)}mean{when}{_coverage(tables)} is"
    sentences = [f"{start} {_with_interval(whole, form)}."]
    if model.specification.items.free_location and not when:
        sentences = [
            f"{start} {whole['estimate']:{form}}. The scale puts the tested students' mean at "
            f"{model.scale[0]:g}, so this says nothing of how they compare with those in other "
            "tests or years."
        ]
    if len(shown(areas)) > 1:
        sentences += _areas(tables, areas, when)
    return sentences + _lowest_level(tables) + _withheld(tables)


def with_sides(tables: Tables) -> pd.DataFrame:
    """The areas' means, with each one's ``label`` and its ``side`` of the overall mean.

    An area is above or below when the interval of their difference excludes 0.
    """
    table = tables["areas"].loc[:, :"suppressed"].assign(label="")
    if "differences" in tables.published:
        gaps = tables["differences"][: len(table)]  # the rows against the whole come first
        cases = gaps["suppressed"], gaps["lower"] > 0, gaps["upper"] < 0
        table.insert(
            len(table.columns) - 2, "side", np.select(cases, ["", "above", "below"], "unclear")
        )
        table["label"] = table["area"]
    return table


def _areas(tables: Tables, areas: pd.DataFrame, when: str) -> list[str]:
    form, units = f"z,.{tables.digits}f", "areas shown" if areas["suppressed"].any() else "areas"
    areas = shown(areas)
    low, high = (
        f"{end['estimate']:{form}} ({tables.names.get(end['area'], 'area ' + end['area'])}"
        f"{', imprecise' * bool(end['imprecise'])})"
        for _, end in areas.sort_values("estimate").iloc[[0, -1]].iterrows()
    )
    sides = areas["side"].value_counts().reindex(["above", "below", "unclear"], fill_value=0)
    above, below, unclear = sides
    rest = f" The other {unclear:,} cannot be told from it." if 0 < unclear < len(areas) else ""
    margin = ((areas["upper"] - areas["lower"]) / 2).median()
    imprecise, unsampled = areas["imprecise"].sum(), (areas["n"] == 0).sum()
    marked = f" {counted(imprecise, 'area')} {'is' if imprecise == 1 else 'are'} marked imprecise."
    sentences = [
        f"The areas' means run from {low} to {high}.",
        f"Of the {len(areas):,} {units}, {_are(above)} clearly above the overall mean and "
        f"{_are(below)} clearly below it.{rest}",
        f"A typical estimate has a margin of error of ±{margin:{form}} points, so the order of "
        f"areas with like means is largely chance.{marked if imprecise else ''}",
    ]
    if unsampled:
        sentences.append(
            f"No student was tested in {counted(unsampled, 'area')}{when}. There the estimate is "
            "the model's prediction."
        )
    return sentences


def _lowest_level(tables: Tables) -> list[str]:
    if tables.cuts is None:
        return []
    whole, areas = (
        shown(tables.latest(tables[name])).query("level == 0")
        for name in ("whole_levels", "levels")
    )
    low, high = areas["estimate"].agg(["min", "max"])
    span = f"; among the areas, from {low:.0%} to {high:.0%}" * (len(areas) > 1)
    return [
        f"About {row.estimate:.0%} of students{_coverage(tables)} score below {tables.cuts[0]:g} "
        f"(95% interval {row.lower:.0%} to {row.upper:.0%}), which is the lowest level{span}."
        for row in whole.itertuples()
    ]


def _withheld(tables: Tables) -> list[str]:
    names = [name for name in ("areas", "subgroups") if name in tables.published]
    counts = {name.removesuffix("s"): tables[name]["suppressed"].sum() for name in names}
    units = " and ".join(counted(count, unit) for unit, count in counts.items() if count)
    over = ", counting each time apart," * (tables.fit.model.data.times is not None)
    words = (
        f"The figures of {units}{over} are withheld, so that the results of fewer than "
        f"{tables.min_cell} students cannot be read from them or by subtraction from a total. "
        "Counts and ranges in this report are of the others."
    )
    return [words] if units else []


def _coverage(tables: Tables) -> str:
    """Which areas the whole consists of. One with neither a sample nor a size is no part of it."""
    areas = tables["areas"]
    sampled = areas.groupby("area")["n"].transform("any")[tables.latest(areas).index]
    if sampled.all() or tables.fit.model.data.population_sizes is not None:
        return ""
    return f" in the {counted(sampled.sum(), 'sampled area')}"


def changes(tables: Tables, start: str, end: str) -> str:
    """The change of the whole between two times, and how many areas clearly rose and fell."""
    whole = between(tables.full("whole_changes"), start, end).iloc[0]
    areas = shown(between(tables["changes"], start, end))
    words = (
        f"From {start} to {end} the overall mean changed by "
        f"{_with_interval(whole, f'+z,.{tables.digits}f')}. Linking the times adds an error of "
        f"{whole['linking_se']:,.{tables.digits}f} to every change."
    )
    rose, fell = _clear(areas)
    counts = f" Of {len(areas):,} areas, {rose} clearly rose and {fell} clearly fell."
    return words + counts * (len(areas) > 1)


def subgroup_counts(part: Subgrouping, means: pd.DataFrame) -> str:
    """How many of one variable's subgroups are estimated, and where their shares come from."""
    known = means.dropna(subset="estimate")
    counts = {
        "Withheld, as too few students could be told from them": means["suppressed"].sum(),
        "Not estimated, because the population has no such student": len(shown(means)) - len(known),
    }
    words = (
        f"Estimates: {len(known):,}. With no sample: {(known['n'] == 0).sum():,}. "
        f"Flagged as imprecise: {known['imprecise'].sum():,}."
    )
    words += "".join(f" {what}: {count:,}." for what, count in counts.items() if count)
    if part.n_named < len(part.labels):
        words += f" Students with no value form the subgroup {MISSING}, which has no gap."
    unknown = np.isnan(part.known_shares).all(axis=1)
    if unknown.all():
        return f"{words} The shares are those of the weighted sample, taken as exact."
    rest = f", except in {unknown.sum():,} area(s) that take the whole sample's"
    return f"{words} The shares are the population's{rest * bool(unknown.any())}."


def widest_gap(variable: str, gaps: pd.DataFrame, digits: int) -> str:
    """The subgroup whose median gap is widest, among one variable's `gaps` at one time."""
    typical = gaps.groupby("subgroup")["estimate"].median().dropna()
    if typical.empty:
        return f"There is no gap by {variable} to show."
    name = typical.abs().idxmax()
    rows, ahead = gaps[gaps["subgroup"] == name].dropna(subset="estimate"), typical[name] > 0
    clear = (rows["lower"] > 0 if ahead else rows["upper"] < 0).sum()
    words = (
        f"students with {variable} = {name} score {abs(typical[name]):,.{digits}f} points "
        f"{'above' if ahead else 'below'} those with {rows['reference'].iloc[0]}"
    )
    if gaps["area"].nunique() == 1:
        return f"On average, {words}. That gap is {'clear' if clear else 'within chance'}."
    return f"In a typical area, {words}. That gap is clear in {clear:,} of {len(rows):,}."


def gap(variable: str, rows: pd.DataFrame, digits: int) -> str:
    """One subgroup's gaps in all areas."""
    start = f"{variable} = {rows['subgroup'].iloc[0]} against {rows['reference'].iloc[0]}:"
    rows, form = rows.dropna(subset="estimate"), f"+z,.{digits}f"
    if rows.empty:
        return f"{start} there is no gap to show."
    if len(rows) == 1:
        return f"{start} the gap is {_with_interval(rows.iloc[0], form)}."
    above, below = _clear(rows)
    return (
        f"{start} the gap runs from {rows['estimate'].min():{form}} to "
        f"{rows['estimate'].max():{form}}. Its interval is wholly positive in {above} of "
        f"{len(rows):,} areas, and wholly negative in {below}."
    )


def profile(subscale: str, rows: pd.DataFrame, digits: int) -> str:
    """One subscale against the composite, in all areas at one time."""
    if len(rows) == 1:
        return f"{subscale}: {_with_interval(rows.iloc[0], f'+z,.{digits}f')}."
    above, below = _clear(rows)
    return (
        f"{subscale!r} is clearly a strength in {above} of {len(rows):,} areas, and a weakness in "
        f"{below}."
    )


def correlations(table: pd.DataFrame, units: list[str]) -> str:
    """The range of the subscales' correlations among each of the `units`."""
    ranges = table[table["among"].isin(units)].groupby("among", sort=False)["estimate"]
    parts = [
        f"{' to '.join(dict.fromkeys(f'{end:.2f}' for end in ends))} among {among}"
        for among, ends in ranges.agg(["min", "max"]).iterrows()
    ]
    return f"The subscales correlate {', and '.join(parts)}." if parts else ""


def spreads(tables: Tables) -> str:
    """The range of the areas' SDs, and what the model lets them depend on."""
    table, form = shown(tables["spreads"]), f",.{tables.digits}f"
    if table.empty:
        return "Every area's SD is withheld."
    if len(tables["spreads"]) == 1:
        unit = (
            " With estimated items it is the scale's unit, and says nothing about the population."
        )
        free = tables.fit.model.specification.items.free_scale
        return f"The SD of scores is {_with_interval(table.iloc[0], form)}.{unit * free}"
    return (
        f"The SD of scores within an area runs from {table['estimate'].min():{form}} to "
        f"{table['estimate'].max():{form}}, with a median standard error of "
        f"{table['se'].median():{form}}. {_spread_model(tables.fit)}"
    )


def _spread_model(fit: Fit) -> str:
    layer = fit.model.specification.layers.spread
    if layer is None or not layer.by_area:
        return (
            "The model takes one residual SD for all areas, so these SDs differ only through the "
            "areas' covariates, schools and subgroups."
        )
    rises, sds = layer.regression(fit.draws.values)
    slope = _of_draws(np.expm1(rises), "+z.0%")
    if layer.levels_off:
        least, most = np.expm1([-MOST_TREND, MOST_TREND])
        slope += (
            f". With free items the model holds that change between {least:+.0%} and {most:+.0%}, "
            "so an interval near either limit says little of the true change"
        )
    return (
        "Each area has its own residual SD. It is moved towards what the area's mean predicts, and "
        f"more so the smaller the sample. Where the mean is {fit.model.scale[1]:g} above the "
        f"average, this SD changes by {slope}. Among areas with the same mean it varies by about "
        f"{_of_draws(sds, '.0%')}."
    )


def shape(fit: Fit) -> str:
    """The skewness E z³ and the excess kurtosis E z⁴ − 3 of the shape that the areas share."""
    layer = fit.model.specification.layers.shape
    whose = "Among students who are alike in area, school and covariates, the model"
    if layer is None:
        return f"{whose} takes ability to be normal. No shape is estimated."
    masses = shape_densities(fit, EDGES)[0] * (EDGES[1] - EDGES[0])
    large = len(layer.large_areas)
    return (
        f"{whose} lets ability be skewed, heavy-tailed or two-peaked. The fitted shape has a "
        f"skewness of {_of_draws(masses @ EDGES**3, 'z.2f')} and an excess kurtosis of "
        f"{_of_draws(masses @ EDGES**4 - 3, 'z.2f')}. Both are 0 for the normal; a negative "
        "skewness is a longer tail of low scores, and a positive kurtosis heavier tails."
    ) + f" Areas with enough students to depart from this shape: {large:,}." * bool(large)


def _with_interval(row: pd.Series, form: str) -> str:
    estimate, lower, upper = (format(row[name], form) for name in ("estimate", "lower", "upper"))
    return f"{estimate}, with a 95% interval from {lower} to {upper}"


def _of_draws(draws: np.ndarray, form: str) -> str:
    row = summarise(draws[:, None], 0.95).iloc[0]
    return f"{row['estimate']:{form}} (95% interval {row['lower']:{form}} to {row['upper']:{form}})"


def _clear(differences: pd.DataFrame) -> list[str]:
    """How many differences are clearly above 0, and how many clearly below."""
    sides = differences["lower"] > 0, differences["upper"] < 0
    return [f"{side.sum():,}" if side.any() else "none" for side in sides]


def _are(count: int) -> str:
    return {0: "none is", 1: "1 is"}.get(count, f"{count:,} are")
