"""From a joint model's direct estimates to its areas' EBLUPs (Fay and Herriot, 1979).

`Twin` is the area-level model that matches the joint model's area layers, as far as one can.
`area_route` fits it, restates the result for any finite populations, adds Monte Carlo errors, and
says what there is to distrust.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.compare.direct.survey import SurveyDesign
from irtsae.compare.fay_herriot.areas import absorbs
from irtsae.compare.fay_herriot.eblup import CHOICES, LEAST_DF, AreaEstimates, area_posterior, eblup
from irtsae.compare.fay_herriot.finite_population import finite_target
from irtsae.compare.fay_herriot.mixed_eblup import METHODS, MixedFit
from irtsae.compare.fay_herriot.result import FayHerriotResult, area_result, area_table
from irtsae.compare.fay_herriot.structure import Rows, Structure
from irtsae.compare.moments import Direct, Imputations, informative
from irtsae.data.covariates.design import check_rank
from irtsae.data.covariates.imputation import AreaCovariates, impute_over_time
from irtsae.data.ids import with_site_ids, with_time_ids
from irtsae.errors import IrtsaeError, listing, require_choice, warn
from irtsae.models.specification import Specification

VARIANCES = ("pooled", "gvf", "design", "students")
_SPARE_AREAS = 3  # beyond the coefficients, for the context; twice as many for a structure
_ENOUGH_UNITS = 10  # with fewer, an area's variance is off by half or more
_NOTABLE_BIAS = 0.1  # of the EBLUP's standard error
_COLUMNS = {  # from those of a Fay-Herriot table
    "direct": "direct",
    "variance": "direct_variance",
    "eblup": "eblup",
    "g1": "g1",
    "g2": "g2",
    "g3": "g3",
    "mse": "eblup_mse",
    "lower": "eblup_lower",
    "upper": "eblup_upper",
    "shrinkage": "shrinkage",
}


class AreaRoute(NamedTuple):
    """The frequentist estimates. `cautions` are reasons to distrust them; `notes` are not.

    `table` and `target_changes` are of any finite populations; `fay_herriot` is of model means.
    """

    table: pd.DataFrame
    fay_herriot: FayHerriotResult
    cautions: list[str]
    notes: list[str]
    target_changes: pd.DataFrame | None

    def changes(self) -> pd.DataFrame:
        if self.target_changes is None:
            raise IrtsaeError(
                "This EBLUP has no changes. They need areas with direct estimates at two times, "
                "and method='reml' or 'ml'."
            )
        self.fay_herriot.changes()  # for its warning, if all areas share one change
        return self.target_changes.copy()


def applicable(*cases: tuple[object, str]) -> list[str]:
    """Of pairs of a condition and a sentence, the sentences whose condition holds."""
    return [sentence for condition, sentence in cases if condition]


def obstacle(spec: Specification, method: str) -> str | None:
    """Why this model can have no EBLUP by that method, or None if it can."""
    if not spec.design.has_area_layer:
        return "An EBLUP needs several areas. Name their column with area=."
    count = len(np.unique(spec.data.area_index[informative(spec)]))
    coefficients = spec.design.area_terms.values.shape[1] + 1
    if count < (needed := coefficients + LEAST_DF.get(method, 1)):
        return (
            f"With {coefficients} area coefficient(s), method={method!r} needs responses from "
            f"{needed} or more areas, and there are {count}. Add areas or shorten area_formula."
        )
    return None


def check_route(spec: Specification, variance: str, method: str) -> None:
    """Refuse what cannot give an EBLUP, before any time is spent on plausible values."""
    require_choice("variance", variance, VARIANCES)
    require_choice("method", method, CHOICES)
    if reason := obstacle(spec, method):
        raise IrtsaeError(reason)


def area_route(
    spec: Specification, values: Imputations, conditioning: str, method: str
) -> AreaRoute:
    """The EBLUPs from plausible values with that `conditioning`. It warns of its cautions."""
    data, direct = spec.data, values.direct()
    twin = Twin(spec, direct, method)
    fitted, finite = twin.result(), direct.finite_variance(spec)
    target = finite_target(twin.table, finite)
    table = pd.DataFrame({"area": data.area_labels, "n": data.area_respondents})
    table = table.join(target[list(_COLUMNS)].rename(columns=_COLUMNS))
    table["eblup_mcse"], table["eblup_mse_mcse"] = _jackknife(twin, values, target["shrinkage"])
    changes = twin.changes(table["eblup"], finite)
    table = table[data.exists].reset_index(drop=True)
    cautions = _cautions(spec, values.design, values.variance, conditioning)
    for caution in cautions:
        warn(caution)
    if not fitted.components["estimate"].any():  # area_result has warned
        cautions.append(
            "The variance between areas is estimated at zero, so the EBLUP ignores each area's "
            "own effect and its intervals may be far too narrow. Try method='adjusted-reml'."
        )
    notes = twin.notes() + _sample_notes(spec, values, table["eblup_mse"].mean())
    return AreaRoute(table, fitted, cautions, notes, changes)


def _jackknife(twin: "Twin", values: Imputations, shrinkage: pd.Series) -> tuple[np.ndarray, ...]:
    """The Monte Carlo errors of the EBLUPs and of their MSEs.

    The route is taken again without each of the K batches in turn, and an error's square is K − 1
    times the variance of those K results.
    """
    if (count := len(values.batches)) == 1:  # one state, so nothing is left to chance
        return np.zeros(len(shrinkage)), np.zeros(len(shrinkage))
    refits = [twin.refit(values.direct(without=k)) for k in range(count)]
    of_eblup, of_mse = np.sqrt((count - 1) * np.var(refits, axis=0))
    if values.m == 2:  # it cannot see the error of B, which is √2 B for normal values
        measurement = np.nan_to_num(values.direct().measurement)
        of_mse = np.hypot(of_mse, np.sqrt(2) * (1 - shrinkage) ** 2 * measurement)
    return of_eblup, of_mse


def _cautions(
    spec: Specification, design: SurveyDesign, variance: str, conditioning: str
) -> list[str]:
    unsmoothed = variance in ("design", "students")
    units = np.bincount(design.units.area, minlength=design.n_areas)
    few = ((units > 0) & (units < _ENOUGH_UNITS)).sum()
    single = np.array(spec.data.area_labels)[design.degenerate]
    unit = "student" if design.cluster is None else "school"
    return applicable(
        (
            variance == "students" and spec.design.clustered,
            f"variance='students' ignores the schools in {spec.data.cluster!r}, so the direct "
            "variances and the EBLUP's intervals are too small. Use variance='pooled'.",
        ),
        (
            unsmoothed and few,
            f"{few:,} area(s) have fewer than {_ENOUGH_UNITS} {unit}s, so with "
            f"variance={variance!r} their intervals are unreliable. Use variance='pooled'.",
        ),
        (
            unsmoothed and len(single),
            f"Areas {listing(single)} rest on one {unit}, so they get the pooled variance.",
        ),
        (
            conditioning == "joint",
            "Plausible values with conditioning='joint' are already shrunk, so the EBLUP is shrunk "
            "twice and its intervals are too narrow. Publish only with conditioning='areas'.",
        ),
        (
            conditioning == "covariates",
            "Plausible values with conditioning='covariates' pull the areas together, so the "
            "EBLUP's intervals are too narrow unless the test is long. Publish only with "
            "conditioning='areas'.",
        ),
    )


def _sample_notes(spec: Specification, values: Imputations, mean_mse: float) -> list[str]:
    """Of areas that answered nothing, and of the ratio bias, which no MSE here counts."""
    sampled = values.design.sizes > 0
    silent = np.array(spec.data.area_labels)[(spec.data.area_sizes > 0) & ~sampled]
    biases = pd.Series(values.moments().bias[sampled])
    notable = max(3 * biases.sem(), _NOTABLE_BIAS * np.sqrt(mean_mse))
    return applicable(
        (
            len(silent) > 0,
            f"Nobody answered anything in {listing(silent)}, so there is no direct estimate.",
        ),
        (
            abs(biases.mean()) >= notable,
            "Weights go with scores and areas have few sampled units, so the weighted means run "
            f"{'high' if biases.mean() > 0 else 'low'} by {abs(biases.mean()):.2g} points or more "
            "on average. The intervals leave that bias out.",
        ),
    )


class Twin:
    """The Fay-Herriot model of these `direct` estimates that matches the joint model.

    Attributes
    ----------
    wanted, structures
        By name, the joint model's layers of regions, neighbours and time; and the names of those
        that this model has too.
    mixed
        The fitted mixed model, where it has a structure or imputed covariates. Otherwise None.
    estimates, table
        Of the model means, for every area at every time.
    """

    def __init__(self, spec: Specification, direct: Direct, method: str) -> None:
        self.spec, self.direct, self.method = spec, direct, method
        sampled, layers = ~np.isnan(direct.estimate), spec.layers
        self.covariates, grid = _area_covariates(spec, sampled.sum()), spec.data.area_times
        x = self.covariates.values[sampled]
        check_rank(x, what="area covariates", source="the areas that have responses")
        self.rows = Rows(grid.sites, grid.site, spec.data.times, grid.time)
        self.wanted = {"regions": layers.regions, "neighbours": layers.space, "time": layers.time}
        self.structures = self._identified(sampled) if method in METHODS else set()
        imputed = method in METHODS and self.covariates.imputed is not None
        self.mixed = self._fit_mixed() if self.structures or imputed else None
        self.estimates = self.mixed.estimates if self.mixed else self._fit_plain(direct)
        self.table = area_table(self.rows, direct.estimate, direct.variance, self.estimates)

    def result(self) -> FayHerriotResult:
        """For the model means of the areas that exist, with the user's ids."""
        data = self.spec.data
        facts = {"time": ", ".join(data.times.labels)} if data.times else {}
        for name, layer in self.wanted.items():
            facts |= layer.facts() if layer and name in self.structures - {"time"} else {}
        table = self.table[data.exists].reset_index(drop=True)
        return replace(
            area_result(table, self.estimates, list(self.covariates.values), facts),
            table=with_time_ids(with_site_ids(table, data), data),
            _changes=self.changes(self.table["eblup"], np.zeros(data.n_areas)),
        )

    def changes(self, eblups: pd.Series, finite: np.ndarray) -> pd.DataFrame | None:
        """Between times, for populations whose means stray by the variances `finite`.

        Only a mixed model knows the covariance of an area's estimates, so any other has none.
        """
        data = self.spec.data
        if self.mixed is None or data.times is None:
            return None
        return with_site_ids(self.mixed.changes(eblups.where(data.exists).to_numpy(), finite), data)

    def refit(self, direct: Direct) -> np.ndarray:
        """The target's EBLUP and MSE, as two rows, from slightly different direct estimates.

        A mixed model keeps its variance components, to save the time.
        """
        y, psi = direct.estimate, direct.variance
        fit = self.mixed.nearby(y, psi) if self.mixed else self._fit_plain(direct)
        return direct.to_target(self.spec, fit.estimate, fit.mse)

    def notes(self) -> list[str]:
        """What the posterior has and this model cannot."""
        layers, design = self.spec.layers, self.spec.design
        lacking = [
            name for name, layer in self.wanted.items() if layer and name not in self.structures
        ]
        why = (
            "the direct estimates are too few, or the covariates leave nothing to them"
            if self.method in METHODS
            else f"method={self.method!r} has only the plain model"
        )
        return applicable(
            (lacking, f"The EBLUP goes without {' and '.join(lacking)}, because {why}."),
            (
                design.area_terms.imputed is not None and self.method not in METHODS,
                "The EBLUP takes imputed covariates as known, so its MSE is too small there.",
            ),
            (layers.time, "The EBLUP has the same variance between areas at all times."),
            (
                layers.tails,
                "The EBLUP has normal area effects, so it shrinks unusual areas further.",
            ),
            (
                design.latent.any(),
                "Only the posterior has the context of latent means, which no area-level model can "
                "take from a sample's own.",
            ),
        )

    def _identified(self, sampled: np.ndarray) -> set[str]:
        """The wanted structures that the direct estimates can tell from the covariates.

        Regions need two sampled areas in one of them, and time an area that is sampled twice.
        """
        grid, x = self.spec.data.area_times, self.covariates.values.to_numpy(float)
        names = {name for name, layer in self.wanted.items() if layer}
        seen, by_site = grid.unstack(sampled), np.moveaxis(grid.unstack(x.T), 0, -1)
        too_few = sampled.sum() - x.shape[1] < 2 * _SPARE_AREAS
        if not names or too_few or absorbs(by_site, seen, np.arange(len(seen))):
            return set()
        if regions := self.spec.design.structure.regions:
            largest = np.bincount(regions.of_area[seen.any(axis=1)]).max()
            if largest < 2 or absorbs(by_site, seen, regions.of_area):
                names.remove("regions")
        return names - ({"time"} if seen.sum(axis=1).max() < 2 else set())

    def _fit_mixed(self) -> MixedFit:
        data, given = self.spec.data, self.spec.design.structure
        structure = Structure(
            data.n_sites,
            data.times.lags if data.times else None,
            given.regions.of_area if given.regions and "regions" in self.structures else None,
            given.neighbours if "neighbours" in self.structures else None,
            "bym2",
            persists="time" in self.structures,
        )
        y, psi = self.direct.estimate, self.direct.variance
        return MixedFit(self.rows, structure, y, psi, self.covariates, self.method)

    def _fit_plain(self, direct: Direct) -> AreaEstimates:
        given = direct.estimate, direct.variance, self.covariates.values.to_numpy(float)
        return area_posterior(*given) if self.method == "bayes" else eblup(*given, self.method)


def plain_eblup(spec: Specification, direct: Direct, method: str) -> AreaEstimates:
    """Of the model means, on the twin's covariates but with none of its structures."""
    x = _area_covariates(spec, np.isfinite(direct.estimate).sum()).values.to_numpy()
    return eblup(direct.estimate, direct.variance, x, method)


def _area_covariates(spec: Specification, n_sampled: int) -> AreaCovariates:
    """An intercept, the area terms and, where the areas suffice, the known means of the context."""
    design, terms = spec.design, spec.design.area_terms
    values, imputed = terms.values.astype(float), terms.imputed
    values.insert(0, "Intercept", 1.0, allow_duplicates=True)
    if imputed is not None:
        imputed = imputed._replace(errors=np.pad(imputed.errors, ((0, 0), (1, 0), (1, 0))))
    known = design.contextual & ~design.unknown_means
    if not known.any() or n_sampled < values.shape[1] + known.sum() + _SPARE_AREAS:
        return AreaCovariates(values, imputed, terms.lasting)
    # The new columns may have gaps too, so all gaps are filled again together.
    if imputed is not None:
        values = values.mask(imputed.errors.diagonal(axis1=1, axis2=2)[imputed.pattern] > 0)
    names = [f"mean {name}" for name in design.student_terms.values.columns[known]]
    values[names] = design.student_terms.population_means[:, known]
    if not values.isna().any(axis=None):
        return AreaCovariates(values)
    imputed, lasting = impute_over_time(values.to_numpy(), design.data.area_times.positions)
    return AreaCovariates(pd.DataFrame(imputed.values, columns=values.columns), imputed, lasting)
