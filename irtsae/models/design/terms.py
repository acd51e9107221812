"""The covariates of both regressions, from formulas to checked numbers.

`student_terms` evaluates the formula of the latent regression, and `area_terms` that of the
Fay-Herriot layer. A *term* is one column of the result. Both refuse terms whose effects the sample
cannot tell apart, since the priors would then decide them in silence. `stated_means` reads the
areas' population means of the student terms, and refuses means that disagree with the students so
much that they would shift the estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.covariates.design import check_rank, design_matrix
from irtsae.data.covariates.formulas import formula_columns
from irtsae.data.covariates.imputation import Imputed, area_covariates
from irtsae.data.files.tables import Table
from irtsae.data.screening.numbers import refuse_coded_means
from irtsae.errors import IrtsaeError, listing, warn

_FARTHEST_MEAN = 6  # student SDs between an area's population and sample means, all areas alike
_BEYOND_CHANCE, _NOTABLE_GAP = 4, 0.05  # standard errors; student SDs


@dataclass(frozen=True)
class StudentTerms:
    """The student formula, evaluated: in the covariates' own units, and without an intercept.

    `population_means` is areas by terms, with NaN in the columns that are not known.
    """

    formula: str | None
    values: pd.DataFrame
    population_means: np.ndarray
    missing_counts: dict[str, int]


@dataclass(frozen=True)
class AreaTerms:
    """The area formula, evaluated likewise for every area.

    The terms `of_times` come last. They give each time its own mean, if the formula does not.
    `imputed` and `lasting` are as in `AreaCovariates`.
    """

    formula: str | None
    values: pd.DataFrame
    of_times: tuple[str, ...] = ()
    imputed: Imputed | None = None
    lasting: bool = True


def student_terms(data: Assessment, formula: str | None, population_means: bool) -> StudentTerms:
    """Evaluate the formula, and refuse covariates whose effects cannot be told apart."""
    matrix = design_matrix(data.students, formula, missing="indicator", real=data.real_values)
    student, stated = matrix.values, [c for c in matrix.values if c not in matrix.indicators]
    if matrix.missing_counts:
        counts = ", ".join(f"{name} ({n:,})" for name, n in matrix.missing_counts.items())
        warn(f"Students with missing covariates are kept, with a missing indicator: {counts}.")
    # An indicator that marks whole areas is part of their levels, and has no effect of its own.
    varies = student.groupby(data.area_index).nunique().max() > 1 if matrix.indicators else {}
    usable = [name in stated or bool(varies[name]) for name in student]
    student, filled = student.loc[:, usable], matrix.filled[:, usable]
    means = np.full((data.n_areas, student.shape[1]), np.nan)
    if population_means and stated:
        means[:, : len(stated)] = stated_means(data, student[stated])
        of_area = means[data.area_index]  # what a student with a missing value is given
        student = student.mask(filled & ~np.isnan(of_area), of_area)
    _check_within_areas(data, student[stated], means[:, : len(stated)])
    return StudentTerms(formula, student, means, dict(matrix.missing_counts))


def stated_means(
    data: Assessment, student: pd.DataFrame, new: Table | None = None, labels: Sequence[str] = ()
) -> np.ndarray:
    """The population means of these terms, from the areas table's columns of the same names.

    Or from a table of `new` areas with these `labels`, each of which needs them.
    """
    table, columns = new or data.areas, []
    for term in student:
        try:
            name = table.column(term)
        except IrtsaeError as error:
            raise IrtsaeError(
                f"population_means needs a column {term!r} in the areas table, holding each "
                f"area's population mean of that term. {error}"
            ) from error
        values = table.numbers(name, allow_missing=True)
        gaps = np.isnan(values) & (new is not None or data.area_sizes > 0)
        if gaps.any():
            raise IrtsaeError(
                f"{table.name}, column {name!r}: no population mean for "
                f"{listing(np.array(labels or data.area_labels)[gaps])}. Fill them in, or leave "
                "population_means off."
            )
        refuse_coded_means(values, student[term].to_numpy(), name, table.name)
        if new is None:
            _check_units(values[data.area_index], student[term].to_numpy(), name, table.name)
            _check_over_time(data, values, student[term].to_numpy(), name)
        columns.append(values)
    return np.column_stack(columns)


def _check_units(means: np.ndarray, values: np.ndarray, name: str, source: str) -> None:
    """Means in other units would shift every area."""
    error = values.std() / np.sqrt(len(values))
    if abs(means.mean() - values.mean()) > max(values.std(), _FARTHEST_MEAN * error):
        raise IrtsaeError(
            f"{source}, column {name!r} averages {means.mean():.4g} as a population mean, but the "
            f"students average {values.mean():.4g} with SD {values.std():.3g}. Give both in the "
            "same units (shares, not percentages)."
        )


def _check_over_time(data: Assessment, by_area: np.ndarray, values: np.ndarray, name: str) -> None:
    """Means that stay behind while the population moves would take a real change away.

    The gap at a time is the students' weighted mean of (value − their area's population mean).
    The largest gap is compared with the smallest, by their linearised standard errors.
    """
    if data.times is None:
        return
    time, units, means = data.time_index, data.cluster_index, by_area[data.area_index]
    shares = data.weights / np.bincount(time, data.weights)[time]
    gaps = np.bincount(time, shares * (values - means))
    parts = shares * (values - means - gaps[time])
    # Linearised, by schools if there are any: a school's total times each of its students' parts.
    totals = parts if units is None else np.bincount(units, parts)[units]
    variances, low, high = np.bincount(time, parts * totals), gaps.argmin(), gaps.argmax()
    error = np.sqrt(variances[low] + variances[high])
    if gaps[high] - gaps[low] > max(_BEYOND_CHANCE * error, _NOTABLE_GAP * values.std()):
        labels = data.times.labels
        gap = (
            f"The students' mean of {name!r} is {gaps[low]:+.3g} from its population means in "
            f"{data.areas.name} in {labels[low]}, and {gaps[high]:+.3g} in {labels[high]}."
        )
        if not (np.abs(np.diff(data.area_times.unstack(by_area))) > 0).any():
            raise IrtsaeError(
                f"{gap} Those means are the same at all times, and would take a change in the "
                "population out of the estimates. Give each time its own means, or leave "
                "population_means off."
            )
        warn(f"{gap} The changes take that difference for a fault of the samples, and remove it.")


def _check_within_areas(data: Assessment, student: pd.DataFrame, means: np.ndarray) -> None:
    """The latent regression sees only differences from an area's mean."""
    if student.shape[1] == 0:
        return
    sample_means = student.groupby(data.area_index).transform("mean").to_numpy()
    known = means[data.area_index]
    within = student - np.where(np.isnan(known), sample_means, known)
    flat = within.abs().max() <= 1e-9 * student.std()
    if flat.any():
        raise IrtsaeError(
            f"{listing(student.columns[flat])} of {data.students.name} is constant within every "
            "area. Move it from student_formula to area_formula."
        )
    check_rank(within, what="student covariates", source=f"the areas of {data.students.name}")


def area_terms(data: Assessment, formula: str | None, imputing: bool = False) -> AreaTerms:
    """Evaluate the formula, and refuse covariates that the sampled areas cannot tell apart."""
    columns, sampled = formula_columns(formula), data.area_sizes > 0
    if columns and data.n_sites == 1:
        raise IrtsaeError("area_formula needs several areas. Name their column with area=.")
    table = data.area_table(columns)
    values, imputed, lasting = area_covariates(
        table,
        formula,
        data.area_labels,
        keyword="impute_area_covariates",
        imputing=imputing,
        cells=data.area_times.positions,
        real=data.real_values,
    )
    check_rank(values[sampled], what="area covariates", source=f"the sampled areas of {table.name}")
    stated = list(values)
    # Each time gets an indicator, unless the terms so far give it exactly.
    for name, indicator in time_indicators(data, data.area_times.time).items():
        x = np.c_[np.ones(data.n_areas), values / values.std()]
        off = np.abs(indicator - x @ np.linalg.lstsq(x[sampled], indicator[sampled])[0]) > 1e-7
        if off[sampled].any():
            values = values.assign(**{name: indicator})
        elif off.any():
            raise IrtsaeError(
                f"In the sampled areas of {table.name}, the terms {listing(stated)} tell the "
                f"times apart ({name}), but not in {listing(np.array(data.area_labels)[off])}. "
                "Their effect cannot be told from the change over time. Each time has its own "
                "mean, so remove the term that follows it from area_formula."
            )
    added = tuple(values.columns[len(stated) :])
    if imputed is not None:
        errors = np.pad(imputed.errors, ((0, 0), (0, len(added)), (0, len(added))))
        imputed = Imputed(values.to_numpy(float), imputed.pattern, errors)
    return AreaTerms(formula, values, added, imputed, lasting)


def time_indicators(data: Assessment, time: np.ndarray) -> dict[str, np.ndarray]:
    """For each time but the first: 1 in the rows whose position among the times is that."""
    labels = [] if data.times is None else data.times.labels
    return {f"{data.time}[T.{label}]": 1.0 * (time == t) for t, label in enumerate(labels) if t}
