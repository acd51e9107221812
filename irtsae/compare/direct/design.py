"""From `direct`'s keywords to a `SurveyDesign`: its two stages, or its replicate weights.

The first stage draws schools (or students) within strata, and the second draws students within
schools. A stratum with one unit, a *lonely* one, has no variance of its own.

Columns of replicate weights stand for all of this. A stray column or a wrong factor changes every
standard error, and nothing in the result shows it. But every scheme (BRR, Fay's, the jackknives,
the rescaled bootstrap) is built so that each unit's variance counts once. For each student whose
weight w moves at all,

    Σ_r c_r (w_r / w − 1)² = 1,

where replicate r has the weight w_r and the factor c_r. That sum is a student's *count* here.
Fay's method with the constant k has c_r = 1 / (R (1 − k)²) for R replicates (Judkins, 1990).
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from irtsae.compare.direct.sample import Sample
from irtsae.compare.direct.survey import (
    Replicates,
    SurveyDesign,
    count_units,
    cross,
    jackknife_replicates,
)
from irtsae.data.files.names import families, split, without
from irtsae.errors import IrtsaeError, listing, warn

_SENATE_TOTALS = (500, 1000, 5000)  # to which TIMSS, ERCE and PISA scale each country's weights
_NOTICEABLE = 0.1  # a smaller first-stage fraction leaves the second stage little to correct
_JUDGED = 2_000  # students are enough to compare the columns of replicates
_TOLERANCE = 0.15  # of the standard error, between the factor given and the one implied
_ENOUGH_UNITS = 10  # in a stratum of three, single units rightly count half or twice


def read_design(sample: Sample) -> SurveyDesign:
    """The design. Students who were left out still count towards the units of their stratum."""
    options, included = sample.options, sample.included
    cluster = None if options.cluster is None else sample.read_codes(options.cluster, "schools")[0]
    design = SurveyDesign(
        sample.area,
        len(sample.labels),
        sample.weights,
        cluster=None if cluster is None else cluster[included],
        replicates=None if options.replicate_weights is None else _read_replicates(sample),
        average_lonely=options.lonely_strata == "average",
    )
    if options.jackknife is not None:
        design = _with_jackknife(design, sample)
    elif options.strata is not None:
        design = _with_strata(design, sample, cluster)
    elif options.fpc is not None or options.lonely_strata == "certainty":
        # The areas are the strata. A lonely one needs no warning, because it gets a flag.
        design = _with_fractions(design, sample, count_units(design.area, design.cluster))
    if options.variance in ("pooled", "gvf") and cluster is None and design.replicates is not None:
        design = replace(design, cluster=design.replicates.units(design.weights))
    return design


def describe(design: SurveyDesign, sample: Sample) -> str:
    """How the variances were made, in words."""
    options = sample.options
    if options.variance == "pooled":
        method = "pooled over areas"
    elif options.jackknife is not None:
        method = f"{options.jackknife_type} jackknife"
    elif options.fay is not None:
        method = f"balanced replicates, Fay factor {options.fay:g}"
    elif design.replicates is not None:
        ends = np.unique([np.min(design.replicates.factors), np.max(design.replicates.factors)])
        method = "replicate weights, factor " + " to ".join(f"{end:g}" for end in ends)
    else:
        units = "students" if options.cluster is None else "clusters"
        method = f"linearisation, {units} within {'areas' if options.strata is None else 'strata'}"
    if design.cluster is not None and design.sampled_fraction is not None:
        source = "negligible" if design.second_fraction is None else "from the weights"
        method += f", two stages (second-stage fraction {source})"
    if options.lonely_strata is not None:
        method += f", lonely strata: {options.lonely_strata}"
    return f"variance function fitted to {method}" if options.variance == "gvf" else method


def _with_jackknife(design: SurveyDesign, sample: Sample) -> SurveyDesign:
    zone_name, half_name = split(sample.options.jackknife, [])
    half, included = sample.students.numbers(half_name), sample.included
    if len(strays := np.setdiff1d(half, [0, 1])):
        raise IrtsaeError(
            f"Column {half_name!r} of {sample.students.name} must hold 0 and 1, but has "
            f"{listing(strays)}. Name the zone first, as in 'JKZONE,JKREP'."
        )
    zone, labels = sample.read_codes(zone_name, "zones")
    replicates = jackknife_replicates(
        sample.weights, zone[included], half[included], full=sample.options.jackknife_type == "full"
    )
    design = replace(design, replicates=replicates)
    if lonely := _lonely(design, sample, zone, count_units(zone, half.astype(int))):
        warn(
            f"Zones {listing(labels[lonely])} of {zone_name!r} have only one value of "
            f"{half_name!r}, so their variance is taken from their distance to the area's mean, "
            "which errs on the large side. Accept that with lonely_strata='adjust'. For another "
            f"rule, give strata={zone_name!r} and cluster={half_name!r} in place of jackknife."
        )
    return design


def _with_strata(design: SurveyDesign, sample: Sample, cluster: np.ndarray | None) -> SurveyDesign:
    stratum, labels = sample.read_codes(sample.options.strata, "strata")
    units = count_units(stratum, cluster)
    design = replace(design, stratum=stratum[sample.included], stratum_units=units)
    design = _with_fractions(design, sample, units)
    if lonely := _lonely(design, sample, stratum, units):
        warn(
            f"Strata {listing(labels[lonely])} of {sample.options.strata!r} have one "
            f"{'student' if cluster is None else 'cluster'} each, so their variance cannot be "
            "estimated. It is taken from that unit's distance to the area's mean, which errs on "
            "the large side. Choose the rule with lonely_strata: 'adjust' (this one), 'certainty' "
            "if they were taken with certainty, or 'average'."
        )
    return design


def _lonely(
    design: SurveyDesign, sample: Sample, stratum: np.ndarray, units: np.ndarray
) -> list[int]:
    """The strata or zones with one unit for which the user has yet to choose a rule.

    None is needed if variances are pooled, that unit is all there is, or its areas are flagged.
    """
    alone = (units == 1) & (design.sampled_fraction != 1)
    if sample.options.lonely_strata or sample.options.variance == "pooled" or not alone.any():
        return []
    stratum = stratum[sample.included]
    return np.unique(stratum[alone[stratum] & ~design.degenerate[design.area]]).tolist()


def _with_fractions(design: SurveyDesign, sample: Sample, units: np.ndarray) -> SurveyDesign:
    """The design with f₁ and f₂, if `fpc` or the certainty rule gives any.

    `units` counts the sampled units of each stratum.
    """
    options = sample.options
    certain = (units == 1) & (options.lonely_strata == "certainty")
    if options.fpc is None:
        return replace(design, sampled_fraction=1.0 * certain) if certain.any() else design
    stratum = "area" if options.strata is None else "stratum"
    population = sample.read_sizes(options.fpc, design.strata, len(units), stratum)
    if (short := population < units).any():
        pairs = zip(population[short], units[short], strict=True)
        raise IrtsaeError(
            f"Column {options.fpc!r} must count the "
            f"{'students' if design.cluster is None else 'clusters'} in each {stratum}'s "
            "population, but is below the number sampled "
            f"({listing(f'{size:g} < {count}' for size, count in pairs)})."
        )
    first = np.where(certain, 1.0, np.nan_to_num(units / population))
    second = _second_fraction(design, first[design.strata], options.weight)
    return replace(design, sampled_fraction=first, second_fraction=second)


def _second_fraction(
    design: SurveyDesign, first: np.ndarray, weight: str | None
) -> np.ndarray | None:
    """The share of each student's school that was tested, or None if the weights do not tell.

    An unscaled weight is 1 / (f₁ f₂), so a school enrols Σ f₁ w students, for `first` = f₁.
    """
    if design.cluster is None:
        return None
    school = cross(design.strata, design.cluster)[0]
    enrolled = np.bincount(school, first * design.weights)
    fraction = np.bincount(school) / enrolled
    is_senate = np.isclose(design.weights.sum(), _SENATE_TOTALS, rtol=1e-4).any()
    is_senate &= not np.allclose(enrolled, enrolled.round(), rtol=1e-4)
    # Weights that average 1 could be those of a census, but far more often they are rescaled.
    if design.weights.mean() > 1.05 and fraction.max() < 1.02 and not is_senate:
        return fraction.clip(max=1)[school]
    if first.max() >= _NOTICEABLE:
        why = "With no weight," if weight is None else f"{weight!r} is not an unscaled weight, so"
        warn(
            f"{why} the share of each school's students who were tested is unknown. It is taken "
            "as negligible, which can only overstate the variances. Give as weight the inverse of "
            "each student's chance of selection. For a census, leave out cluster and let fpc count "
            "the students."
        )
    return None


def _read_replicates(sample: Sample) -> Replicates:
    """The replicates, with the factor given or, if they need it, one each."""
    options, full = sample.options, sample.weights
    names = sample.students.match(options.replicate_weights)
    weights = _read_columns(sample, names)
    keyword = "replicate_factor" if options.fay is None else "fay"
    value = getattr(options, keyword)
    factor = value if options.fay is None else 1 / (len(names) * (1 - value) ** 2)
    stated = Replicates(lambda: iter(weights), factor)
    if value in sample.real:
        return stated
    moves = (weights / full - 1) ** 2
    squares = moves.sum(axis=0)
    moving = _moving_students(sample, squares, names)
    factors = np.array([_implied_factor(each, squares) or factor for each in moves], float)
    misfit = np.mean(np.log((factors @ moves)[moving]) ** 2)
    if factors.max() > 1.01 * factors.min() and misfit < np.log(squares[moving]).var() / 2 - 1e-6:
        warn(
            f"The replicate weights of {sample.students.name} need factors from "
            f"{factors.min():.3g} to {factors.max():.3g}, as in a jackknife of unequal strata. "
            f"Each gets its own, in place of {keyword}={value:.4g}."
        )
        return Replicates(stated.weights, factors)
    counts = pd.Series(factor * squares).where(moving)
    whose, count, remedy = _worst_count(sample, stated, counts)
    if abs(np.sqrt(count) - 1) > _TOLERANCE:
        raise IrtsaeError(
            f"The replicate weights of {whose} imply replicate_factor={factor / count:.4g}, so "
            f"{keyword}={value:.4g} makes standard errors {np.sqrt(count):.2g} times what they "
            f"should be. {remedy} If the survey's documentation confirms yours, give "
            f"real_values={value!r}."
        )
    return stated


def _read_columns(sample: Sample, names: list[str]) -> np.ndarray:
    """The weights of the included students, as replicates by students."""
    pattern, weight = sample.options.replicate_weights, sample.options.weight
    source, full_name = sample.students.name, sample.students.column(weight)
    if full_name in names or len(names) < 2:
        remedy = f" {without(pattern, [full_name], names)}" if full_name in names else ""
        raise IrtsaeError(
            f"replicate_weights matches {listing(names)}. It must match all the replicates, "
            f"and not the full-sample weight {weight!r}.{remedy}"
        )
    weights = sample.read_weights(names).compress(sample.included, axis=1)
    foreign = np.array(names)[_foreign_columns(weights, sample.weights)].tolist()
    if strays := [name for name in foreign if name not in sample.real]:
        raise IrtsaeError(
            f"Columns {listing(strays)} of {source} are not like the other replicate weights: they "
            f"do not follow {weight!r}. {without(pattern, strays, names)} If they do belong, name "
            "them in real_values."
        )
    total = weights.sum() / len(weights) / sample.weights.sum()
    if not 0.5 < total < 2:
        raise IrtsaeError(
            f"The replicate weights of {source} add up to {total:.3g} times the "
            "full-sample weight. If they are factors, multiply them by that weight first."
        )
    return weights


def _foreign_columns(weights: np.ndarray, full: np.ndarray) -> np.ndarray:
    """The columns that are no replicates of `full`: another weight, a zone, a count.

    A replicate leaves the total weight about the same. And it multiplies a student's weight by one
    of a few numbers, each of which recurs in other columns, except for the jackknife's 0 and 2.
    """
    step = len(full) // _JUDGED + 1
    multiples = weights[:, ::step] / full[::step]
    order = multiples.argsort(axis=0)
    ranked = np.take_along_axis(multiples, order, axis=0)
    apart = np.pad(ranked[1:] > 1.1 * ranked[:-1], ((1, 1), (0, 0)), constant_values=True)
    alone = np.take_along_axis(apart[1:] & apart[:-1], order.argsort(axis=0), axis=0)
    judged = (multiples > 0) & (np.abs(multiples - 2) > 0.2)
    share = (alone & judged).sum(axis=1) / np.maximum(judged.sum(axis=1), 1)
    odd_multiples = (share > 0.5) & (np.median(share) < 0.1) & (len(weights) >= 8)
    totals = weights.sum(axis=1) / full.sum()
    sound = (totals > 1 / 5) & (totals < 3)
    # If no column is sound, they are factors or another weight's, as their total will show.
    return odd_multiples | (~sound & sound.any() & (len(weights) >= 4))


def _moving_students(sample: Sample, squares: np.ndarray, names: list[str]) -> np.ndarray:
    """Those whose weight the replicates change. Units taken with certainty may rightly not move."""
    students = sample.students
    if squares.max() < 1e-8:
        raise IrtsaeError(
            f"The replicate weights of {students.name} all equal the full-sample weight, so they "
            "give no variance. Check replicate_weights."
        )
    moving = squares > 0.1 * min(squares.mean(), 1)
    if (still := 1 - np.average(moving, weights=sample.weights)) > 0.1:
        problem = (
            f"No replicate of {students.name} changes the weights of {still:.0%} of the "
            "population, which then adds nothing to the variance."
        )
        alike = [name for kind in families(students.header) if {*names} & {*kind} for name in kind]
        used = {*names, students.column(sample.options.weight)}
        if missed := [name for name in alike if name not in used]:
            raise IrtsaeError(f"{problem} Add {listing(missed)} to replicate_weights.")
        warn(f"{problem} That is right if those students were all taken with certainty.")
    return moving


def _implied_factor(moves: np.ndarray, squares: np.ndarray) -> float | None:
    """The factor that counts once the students whom one replicate moves most, if it moves any.

    `moves` are its (w_r / w − 1)², and `squares` their sums over all replicates. In a delete-one
    jackknife the factor is (n − 1) / n, for the n units of the replicate's stratum.
    """
    largest = min(moves.max(), 1)
    return 1 / np.median(squares[moves > largest / 4]) if largest > 1e-8 else None


def _worst_count(
    sample: Sample, replicates: Replicates, counts: pd.Series
) -> tuple[str, float, str]:
    """Whose `counts` decide on the factor, what those are, and the remedy if that is not 1.

    They are the whole sample's, unless it is right and some area of enough units is not. Students
    whose weight never moves have NaN.
    """
    source, typical = sample.students.name, counts.median()
    off = counts.groupby(sample.area).mean().loc[lambda mean: abs(mean**0.5 - 1) > _TOLERANCE]
    if len(off) and abs(typical**0.5 - 1) <= _TOLERANCE:  # finding the units is slow
        units = pd.Series(replicates.units(sample.weights)).groupby(sample.area).nunique()
        off = off[units[off.index] >= _ENOUGH_UNITS]
        if len(off):
            return (
                f"areas {listing(sample.labels[area] for area in off.index)} in {source}",
                off.iloc[0],
                "Run direct on those areas apart from the others, with their own factor.",
            )
    remedy = "Check that the pattern matches all the replicates, and give that factor"
    return source, typical, remedy + ("." if sample.options.fay is None else " in place of fay.")
