"""`irtsae.direct`: area means from a table of students' plausible values.

The function's signature and docstring are the one source of its options, also for the command line.
The helpers get them whole, as `sample.options`.
"""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from types import SimpleNamespace

import numpy as np
import pandas as pd

from irtsae.compare.direct import estimators, result
from irtsae.compare.direct.design import describe, read_design
from irtsae.compare.direct.result import DirectResult
from irtsae.compare.direct.sample import Sample, has_column, refuse_first
from irtsae.compare.direct.subgroups import subgroup_tables
from irtsae.compare.direct.survey import SurveyDesign, ratio
from irtsae.data.covariates.design import check_rank, design_matrix
from irtsae.data.covariates.formulas import formula_columns
from irtsae.data.disclosure import checked_min_cell, small_cells
from irtsae.data.files.names import Patterns, Scoped, require_columns, require_patterns, split
from irtsae.data.files.tables import Source
from irtsae.data.screening.declarations import Declared, Listed
from irtsae.data.screening.numbers import refuse_coded_means
from irtsae.data.subgroups import partitions
from irtsae.errors import IrtsaeError, listing, number, require_choice
from irtsae.limits import MIN_CELL

_COLUMNS = ("area", "weight", "cluster", "strata", "fpc", "population_size")
_PATTERNS = ("plausible_values", "subgroups", "replicate_weights", "jackknife")
_IGNORED_FOR_STUDENTS = (
    "cluster",
    "strata",
    "replicate_weights",
    "fay",
    "jackknife",
    "lonely_strata",
)


def direct(
    students: Source,
    plausible_values: Patterns,
    area: str | None = None,
    *,
    subgroups: Patterns | None = None,
    weight: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    fpc: str | None = None,
    replicate_weights: Patterns | None = None,
    fay: float | None = None,
    replicate_factor: float | None = None,
    jackknife: Patterns | None = None,
    jackknife_type: str = "full",
    lonely_strata: str | None = None,
    variance: str = "design",
    estimator: str = "hajek",
    formula: str | None = None,
    areas: Source | None = None,
    population_size: str | None = None,
    min_cell: int = MIN_CELL,
    missing: Declared = None,
    real_values: Listed = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> DirectResult:
    """Estimate area means from plausible values and the survey design.

    Each area's mean comes from its own students, once for each plausible value, and Rubin's rules
    combine the results.

    Parameters
    ----------
    students : DataFrame or path
        One row for each student.
    plausible_values : str or list of str
        The score columns, such as "PV*MATH". Give names or a pattern; one column will do.
    area : str, optional
        The column of area labels. Without it there is one area, "all".
    subgroups : str or list of str, optional
        Student columns that divide the areas, such as "female,public". Each has two or more
        categories, and gives rows of the result's `subgroups()` and `gaps()`. Needs the estimator
        "hajek".
    weight : str, optional
        The column of sampling weights.
    cluster : str, optional
        The column of first-stage units, usually schools.
    strata : str, optional
        The column of strata. Without it, the areas are the strata.
    fpc : str, optional
        The column that counts the first-stage units in each stratum's population. It may be in
        either table. With `cluster` the variance has two stages, and unscaled weights tell the
        share of each cluster that was tested. Leave it out if `irtsae.fay_herriot` will be given
        `population_size`.
    replicate_weights : str or list of str, optional
        The columns of replicate weights. They need either `fay` or `replicate_factor`.
    fay : float, optional
        The Fay factor of balanced repeated replication: 0.5 in PISA, 0 for plain BRR.
    replicate_factor : float, optional
        The factor on other replicates' sum of squared deviations: 1 in NAEP. It is (R - 1) / R for
        R delete-one replicates, and 1 / R for a bootstrap. Where the weights show that it differs
        by stratum, each replicate gets its own.
    jackknife : str or pair of str, optional
        The zone and 0/1 columns of the TIMSS jackknife, such as "JKZONE,JKREP".
    jackknife_type : {"full", "half"}
        Two replicates a zone (TIMSS since 2015), or one (before).
    lonely_strata : {"adjust", "certainty", "average"}, optional
        The rule for strata with one unit. The unit is compared with the area's mean; or was taken
        with certainty, so that its students are the sampled units; or gets the average variance of
        the area's other strata. By default "adjust", with a warning.
    variance : {"design", "students", "pooled", "gvf"}
        How sampling variances are estimated. "students" ignores clusters, strata and replicates,
        which is right when the areas are schools. "pooled" and "gvf" smooth them across areas.
    estimator : {"hajek", "horvitz-thompson", "greg", "composite"}
        How an area's mean is estimated. These are the weighted mean; the weighted total over
        `population_size`; the mean calibrated on `formula`; and a mix of that and the synthetic
        estimate.
    formula : str, optional
        Student covariates, for the estimators "greg" and "composite". `areas` holds their
        population means, under the same names.
    areas : DataFrame or path, optional
        One row for each area, sampled or not. Its columns are copied to the result.
    population_size : str, optional
        The column that counts each area's students, for "horvitz-thompson". It may be in either
        table.
    min_cell : int
        Mark rows of fewer students as suppressed. So are as many others as it takes that no total
        gives them away. The rows keep their figures; leave those out of what you publish.
    missing : str, list or dict, optional
        Codes that stand for an empty cell, such as "ESCS=997,999". See `irtsae.Assessment`.
    real_values : number, str or list, optional
        Numbers and labels that look like codes for missing, slips or totals, but are real. The name
        of a column vouches for all of its numbers.
    encoding : str, optional
        The code page of a text file that is not Unicode, such as "cp1250".
    decimal : {".", ","}, optional
        The decimal mark, for a file whose numbers leave it unclear.
    sheet : str or int, optional
        The students' worksheet, or data frame in an R file, by name or by number from 1.

    Returns
    -------
    DirectResult
    """
    subgroups = list(subgroups) if isinstance(subgroups, Iterator) else subgroups  # read twice
    options = SimpleNamespace(**locals())
    _check_options(options)
    if variance == "students":
        vars(options).update(dict.fromkeys(_IGNORED_FOR_STUDENTS))
    sample = Sample(options)
    design = read_design(sample)
    if population_size is None:
        per_value, synthetic = _weighted_means(sample, design)
    else:
        design, per_value = _horvitz_thompson(sample, design)

    rows = pd.Series(sample.area, np.flatnonzero(sample.included))
    shrunk = result.shrinking_conditioning(sample.students.frame, rows)
    marks = {"conditioning": shrunk} if shrunk else {}
    means = _area_table(sample, design, per_value).assign(**marks)
    if estimator == "composite":
        means = _composite(means, synthetic)
    joined = sample.with_area_columns(means)
    table = sample.with_area_ids(joined)
    by_subgroup = []
    if divisions := partitions(sample.students, subgroups, sample.real):
        by_subgroup = subgroup_tables(sample, design, divisions, means["suppressed"].to_numpy())
    return DirectResult(
        table,
        _by_value(sample, per_value),
        estimator,
        describe(design, sample),
        None if table is joined else table.columns[-1],
        *(sample.with_area_ids(frame.assign(**marks)) for frame in by_subgroup),
    )


def _check_options(options: SimpleNamespace) -> None:
    """Refuse what is wrong whatever the data, before a large file is read."""
    require_columns(**{name: getattr(options, name) for name in _COLUMNS})
    require_patterns(**{name: getattr(options, name) for name in _PATTERNS})
    estimator, variance = options.estimator, options.variance
    fay, factor = options.fay, options.replicate_factor
    lonely = "adjust" if options.lonely_strata is None else options.lonely_strata
    require_choice("estimator", estimator, ["hajek", "horvitz-thompson", "greg", "composite"])
    require_choice("variance", variance, ["design", "students", "pooled", "gvf"])
    require_choice("jackknife_type", options.jackknife_type, ["full", "half"])
    require_choice("lonely_strata", lonely, ["adjust", "certainty", "average"])
    checked_min_cell(options.min_cell)
    if factor is not None:
        number("replicate_factor", factor, "a positive number", low=0)
    given = {name for name, value in vars(options).items() if value is not None}
    replicated = given & {"replicate_weights", "jackknife"}
    covariates = formula_columns(options.formula)
    refuse_first(
        (
            "plausible_values" not in given,
            "Give plausible_values: the score columns, such as 'PV*MATH'.",
        ),
        ({"fay", "replicate_factor"} <= given, "Give fay or replicate_factor, not both."),
        (
            ("replicate_weights" in given) == (fay is None and factor is None),
            "replicate_weights and either fay or replicate_factor go together. The Fay factor "
            "is 0.5 in PISA and ERCE, and 0 for plain balanced repeated replication. Jackknife "
            "and bootstrap weights take replicate_factor, which multiplies the sum of squares.",
        ),
        (
            fay is not None and not (isinstance(fay, Real) and 0 <= float(fay) < 1),
            f"fay must be at least 0 and below 1, not {fay!r}.",
        ),
        (len(replicated) == 2, "Give replicate_weights or jackknife, not both."),
        (
            "replicate_weights" in given and "weight" not in given,
            "replicate_weights need the full-sample weight too. Give weight.",
        ),
        (
            "jackknife" in given and len(split(options.jackknife, [])) != 2,
            f"jackknife takes two columns, such as 'JKZONE,JKREP', not {options.jackknife!r}.",
        ),
        (
            replicated and given & {"strata", "fpc"},
            "Replicates carry the design in them. Leave out strata and fpc.",
        ),
        (
            replicated and lonely != "adjust",
            f"lonely_strata={lonely!r} needs strata and cluster, and not replicates. A "
            "jackknife's zone and half can serve as those.",
        ),
        (
            Scoped(options.subgroups) and estimator != "hajek",
            "subgroups are weighted means, and would not average to the areas' estimates by "
            f"estimator={estimator!r}. Use 'hajek', or leave out subgroups.",
        ),
        (
            (estimator == "horvitz-thompson") != ("population_size" in given),
            "estimator='horvitz-thompson' and population_size go together. For a "
            "finite-population correction, give fpc.",
        ),
        (
            estimator == "greg" and not covariates,
            "estimator='greg' needs a formula of student covariates.",
        ),
        (
            covariates and estimator not in ("greg", "composite"),
            f"estimator={estimator!r} takes no formula. Use 'greg' or 'composite'.",
        ),
        (
            covariates and "areas" not in given,
            "A formula needs areas: a table of the covariates' population means.",
        ),
        (
            estimator == "horvitz-thompson" and variance in ("pooled", "gvf"),
            f"variance={variance!r} smooths variances of means. Use 'hajek'.",
        ),
        (
            estimator == "horvitz-thompson" and "weight" not in given,
            "estimator='horvitz-thompson' needs weight: inverse inclusion chances.",
        ),
        (
            variance == "students" and "fpc" in given and given & {"cluster", "strata"},
            "variance='students' ignores clusters and strata, so fpc cannot count their "
            "units. Leave out fpc, or give the students in each area and no cluster or strata.",
        ),
    )


def _weighted_means(sample: Sample, design: SurveyDesign) -> tuple[estimators.PerValue, np.ndarray]:
    """Hájek or, with covariates, calibrated means; and the synthetic estimates."""
    values, formula, areas = sample.values, sample.options.formula, sample.areas
    if not formula_columns(formula):
        overall = np.average(values.mean(axis=1), weights=design.weights)
        return estimators.hajek(design, values), np.full(design.n_areas, overall)
    rows = np.flatnonzero(sample.included) + 1
    labels = None if sample.included.all() else [f"data row {row}" for row in rows]
    students = sample.columns(formula_columns(formula))
    covariates = design_matrix(students, formula, row_labels=labels, real=sample.real).values
    x, names = covariates.to_numpy(dtype=float), covariates.columns
    within = design.centre(x, design.mean(x, design.weights))
    if (flat := within.std(axis=0) <= 1e-9 * x.std(axis=0)).any():
        raise IrtsaeError(
            f"Covariates {listing(names[flat])} do not vary within areas, so there "
            "is nothing to calibrate. Use them in the formula of fay_herriot."
        )
    centred = pd.DataFrame(within, columns=names)
    check_rank(centred, what="covariates within areas", source=students.name)
    if absent := [name for name in names if not has_column(areas, name)]:
        raise IrtsaeError(
            f"{areas.name} needs columns {listing(absent)}, holding each area's population "
            "mean of that covariate (for a category, its share)."
        )
    means = np.column_stack([areas.numbers(name) for name in names])
    for k, name in enumerate(names):
        refuse_coded_means(means[:, k], x[:, k], name, areas.name)
    return estimators.greg(design, values, x, means), estimators.synthetic(design, values, x, means)


def _horvitz_thompson(
    sample: Sample, design: SurveyDesign
) -> tuple[SurveyDesign, estimators.PerValue]:
    """The estimates, and the design, in which the areas may turn out not to be strata."""
    name = sample.options.population_size
    sizes = sample.read_sizes(name, design.area, design.n_areas, "area")
    if (short := sizes < design.sizes).any():
        raise IrtsaeError(
            f"Column {name!r} is below the number of students sampled in areas "
            f"{listing(np.array(sample.labels)[short])}. It must count the area's population."
        )
    totals = np.bincount(design.area, design.weights, design.n_areas)
    if not 0.5 < (covered := totals.sum() / np.nansum(sizes)) < 2 and name not in sample.real:
        raise IrtsaeError(
            f"The weights {sample.options.weight!r} add up to {covered:.3g} times {name!r}, and "
            "the Horvitz-Thompson means would be off by that factor. Give unscaled weights, or "
            "leave out estimator and population_size. If chance explains it, give "
            f"real_values={name!r}."
        )
    planned = np.allclose(totals, np.nan_to_num(sizes), rtol=1e-3)
    if design.stratum is None and design.replicates is None and not planned:
        # The number of students who fall in an area is random, and dominates this variance.
        if design.sampled_fraction is not None:
            raise IrtsaeError(
                f"The weights do not add up to {name!r} in each area, so the areas may not be "
                "the strata that fpc or lonely_strata is about. Give strata."
            )
        design = replace(design, stratum=np.zeros_like(design.area))
    return design, estimators.horvitz_thompson(design, sample.values, sizes)


def _area_table(
    sample: Sample, design: SurveyDesign, per_value: estimators.PerValue
) -> pd.DataFrame:
    options = sample.options
    means = result.mean_columns(design, per_value, options.variance)
    means.insert(0, "area", sample.labels)
    result.warn_of_unusable(means, means["area"], "areas")
    means["suppressed"] = small_cells(design.sizes, np.zeros(design.n_areas, int), options.min_cell)
    if options.weight is not None:  # Kish's (1965) effective sample size, (Σw)² / Σw²
        means["kish_n"] = ratio(1.0, np.bincount(design.area, design.shares**2, design.n_areas))
    if options.fpc is not None:
        means["fpc_factor"] = design.unsampled_fraction
    return means


def _composite(means: pd.DataFrame, synthetic: np.ndarray) -> pd.DataFrame:
    if (means["n"] > 0).sum() < 3:
        raise IrtsaeError("estimator='composite' needs three or more sampled areas.")
    mixed = estimators.composite(
        means["estimate"].to_numpy(), means["variance"].to_numpy(), synthetic
    )
    return means.assign(
        estimate=mixed.estimate,
        variance=mixed.mse,
        se=np.sqrt(mixed.mse),
        df=np.nan,
        within=np.nan,
        between=np.nan,
        variance_flag="composite",
        synthetic=synthetic,
        direct_weight=np.where(means["n"] > 0, mixed.weight, 0.0),
    )


def _by_value(sample: Sample, per_value: estimators.PerValue) -> pd.DataFrame:
    names = sample.students.match(sample.options.plausible_values)
    keys = pd.MultiIndex.from_product([sample.labels, names], names=["area", "plausible_value"])
    return keys.to_frame(index=False).assign(
        estimate=per_value.estimates.ravel(), variance=per_value.variances.ravel()
    )
