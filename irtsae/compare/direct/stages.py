"""From `direct`'s keywords to a `SurveyDesign`: strata, clusters, and how much of each was drawn.

The first stage draws schools (or students) within strata, and the second draws students within
schools. A stratum with one unit, a *lonely* one, has no variance of its own. Columns of replicate
weights stand for all of this, and `replicates.py` reads them.
"""

from dataclasses import replace

import numpy as np

from irtsae.compare.direct.replicates import read_replicates
from irtsae.compare.direct.sample import Sample
from irtsae.compare.direct.survey import SurveyDesign, count_units, cross, jackknife_replicates
from irtsae.data.files.names import split
from irtsae.errors import IrtsaeError, listing, warn

_SENATE_TOTALS = (500, 1000, 5000)  # to which TIMSS, ERCE and PISA scale each country's weights
_NOTICEABLE = 0.1  # a smaller first-stage fraction leaves the second stage little to correct


def read_design(sample: Sample) -> SurveyDesign:
    """The design. Students who were left out still count towards the units of their stratum."""
    options, included = sample.options, sample.included
    cluster = None if options.cluster is None else sample.read_codes(options.cluster, "schools")[0]
    design = SurveyDesign(
        sample.area,
        len(sample.labels),
        sample.weights,
        cluster=None if cluster is None else cluster[included],
        replicates=None if options.replicate_weights is None else read_replicates(sample),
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
        low, high = np.min(design.replicates.factors), np.max(design.replicates.factors)
        method = f"replicate weights, factor {low:g}" + f" to {high:g}" * bool(high > low)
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
