"""From a table of areas to the checked input of the model: estimates, covariates and structure.

The model takes each sampling variance as known, so one that is too small makes an area's noise
pass for truth. Most refusals here guard against that, some by the marks that `irtsae.direct` leaves
in its tables. The rest refuse a model that the direct estimates cannot identify.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa

from irtsae.compare.direct.result import (
    UNUSABLE,
    DirectResult,
    shrinking_conditioning,
    variance_remedy,
)
from irtsae.compare.direct.sample import has_column, refuse_first
from irtsae.compare.fay_herriot.eblup import LEAST_DF
from irtsae.compare.fay_herriot.finite_population import finite_variance
from irtsae.compare.fay_herriot.structure import Rows, Structure
from irtsae.data.area_times import at_time
from irtsae.data.covariates.design import check_rank
from irtsae.data.covariates.imputation import area_covariates
from irtsae.data.files.labels import as_label, fold
from irtsae.data.files.tables import Table, read_table
from irtsae.data.geography.boundaries import Areas
from irtsae.data.geography.neighbours import read_neighbours
from irtsae.data.grouping import read_regions
from irtsae.data.screening.declarations import RealValues, empty_codes
from irtsae.data.screening.numbers import checked_numbers, refuse_codes
from irtsae.data.screening.units import check_labels, check_rows
from irtsae.data.time.times import read_times
from irtsae.errors import IrtsaeError, listing, warn

WHOLES = {"arcsine": 1, "arcsine-percent": 100}
DIGITS = 10  # of a share: a weighted mean of ones may miss 1 by a rounding error
_NEARLY_EXACT = 1e-6  # of the median variance: a million times the sample, or an artefact


class AreaTable:
    """The table that `options`, the arguments of `irtsae.fay_herriot`, name.

    Attributes
    ----------
    rows : Rows
        Areas may be opened, closed or redrawn, so one is estimated only where it has a row.
    y, psi : ndarray
        The direct estimates and their variances, both NaN for an area with no sample. Only a share
        of 0 or 1 may have a variance of 0.
    whole : int or None
        1 if the estimates are or may be shares, and 100 if percentages.
    from_direct : bool
        Whether `irtsae.direct` wrote the column of variances, so that its marks apply.
    covariates : AreaCovariates
    structure : Structure or None
        None for the plain model. `facts` describes it in words.
    id_column : str
        The column of the user's own ids, if the table has it.
    """

    def __init__(self, options: SimpleNamespace) -> None:
        self.options, self.real = options, RealValues(options.real_values)
        self.table = table = _read_table(options)
        self.variance_column = options.se or options.variance or "variance"
        is_named_so = table.column(self.variance_column) in ("variance", "se")
        self.from_direct = is_named_so and "variance_flag" in table.frame
        self.id_column = options.area or getattr(options.areas, "id_column", None) or "area"
        self.rows = rows = self._read_rows()
        self.names = (
            rows.areas if rows.times is None else pd.Index(map(at_time, *rows.labels().values()))
        )
        if rows.times is not None and self.names.has_duplicates:
            raise IrtsaeError(
                f"{table.name} must have one row for each {options.area or 'area'!r} and "
                f"{options.time!r}, but repeats "
                f"{listing(self.names[self.names.duplicated()].unique())}. Remove the repeated "
                "rows."
            )
        self.y = table.numbers(options.direct, allow_missing=True)
        self.whole = _whole(self.y, options.transformation)
        self._refuse_marked()
        self.psi = self._read_variances()
        structure, self.facts = self._read_structure()
        self.covariates = area_covariates(
            table,
            options.formula,
            self.names,
            keyword="impute_covariates",
            imputing=options.impute_covariates,
            cells=(rows.area, rows.time) if rows.times else None,
            intercept=True,
            real=self.real,
        )
        self.structure = structure if self.facts or self.covariates.imputed is not None else None
        self._check_identified()
        if self.structure is not None:
            self._check_structure(self.structure)

    def refuse(self, rows: np.ndarray, problem: str, remedy: str) -> None:
        if rows.any():
            raise IrtsaeError(f"{problem} areas {listing(self.names[rows])}. {remedy}")

    def describe(self, column: str) -> str:
        return f"Column {column!r} of {self.table.name}"

    def numbers(self, name: str) -> np.ndarray | None:
        """A column of exactly this name, such as `irtsae.direct` writes, if there is one."""
        return self.table.numbers(name, allow_missing=True) if name in self.table.frame else None

    def suppressed(self) -> np.ndarray | None:
        """The marks of `irtsae.direct`, however a spreadsheet or R has spelled them."""
        if not has_column(self.table, "suppressed"):
            return None
        marks = self.table.values("suppressed").astype(object).fillna(0).map(as_label).map(fold)
        return ~marks.str.fullmatch("0|f.*|n.*").to_numpy(bool)  # false, falso, faux, no

    def finite_variance(self, psi: np.ndarray) -> np.ndarray:
        """The variance of each population's mean about its model mean, on the scale of `psi`."""
        table, population, sample = (
            self.table,
            self.options.population_size,
            self.options.sample_size,
        )
        # Names match in any letter case, and taking N for n would make every area a census.
        if sample is None and "n" not in table.frame:
            raise IrtsaeError(
                f"population_size needs each area's sample size, and {table.name} has no column "
                "'n'. Name the column with sample_size."
            )
        if (counted := table.column(sample or "n")) == table.column(population):
            raise IrtsaeError(
                f"population_size and sample_size both lead to column {counted!r} of {table.name}. "
                "Give each a column of its own, even for a census."
            )
        sizes, n = (
            checked_numbers(table, name, "size", self.real, allow_missing=True)
            for name in (population, counted)
        )
        self.refuse(
            ~(sizes >= 1),
            f"{self.describe(population)} is empty or below 1 for",
            "It must count every area's population, sampled or not.",
        )
        self.refuse(
            ~np.isnan(psi) & ~(n >= 1),
            f"{self.describe(counted)} is empty or below 1 for",
            "It must count the students behind each direct estimate.",
        )
        self.refuse(
            n > sizes,
            f"{self.describe(population)} is below the sample size {counted!r} in",
            "It must count the population, sample included.",
        )
        if self.from_direct and (between := self.numbers("between")) is not None:
            # Testing every student does not remove the error of measuring them.
            within, total = (table.numbers(c, allow_missing=True) for c in ("within", "variance"))
            measured = (between > 0) & (within < total)
            psi = psi * np.divide(within, total, out=np.ones(len(psi)), where=measured)
        if sample is None and (effective := self.numbers("kish_n")) is not None:
            # A weighted mean shares with the population's only as much as a sample this size would.
            n = np.where(n < sizes, effective, n)
        return finite_variance(psi, n / sizes, sizes)

    def _read_rows(self) -> Rows:
        table, options = self.table, self.options
        labelled = options.area is not None or has_column(table, "area")
        self._label_column = column = table.column(options.area or "area") if labelled else None
        if options.time is None:
            labels = _distinct_labels(table, column)
            return Rows(labels, np.arange(len(labels)), None, np.zeros(len(labels), int))
        if column is None:
            raise IrtsaeError(f"With time, name the column of {table.name} that holds the areas.")
        area, distinct = pd.factorize(table.labels(column))
        labels = pd.Index(distinct, dtype="str")
        check_labels(labels, column, table.name, "areas", self.real)
        times, time = read_times(table, options.time, stated=options.times)
        if len(labels) == len(area):
            raise IrtsaeError(
                f"No area in column {column!r} of {table.name} occurs at two times, so there is "
                f"nothing to borrow. Leave `time` out, and add C({options.time}) to the formula."
            )
        return Rows(labels, area, times, time)

    def _refuse_marked(self) -> None:
        """Stop at what `irtsae.direct` has marked as shrunk, corrected or unusable."""
        frame = self.table.frame
        shrunk = shrinking_conditioning(frame)
        flags = frame["variance_flag"] if self.from_direct else pd.Series(["ok"])
        unusable = ~np.isnan(self.y) & flags.isin(UNUSABLE).to_numpy()
        refuse_first(
            (
                shrunk,
                f"{self.describe('conditioning')} is {shrunk!r}: its means come from plausible "
                "values that a model has already shrunk, and shrinking them again gives intervals "
                "that are far too narrow. A fit with these areas has their estimates in areas.csv "
                "and their EBLUP in comparison.csv. For another formula, run direct on that fit's "
                "irtsae.load('fit.nc').plausible_values(20, conditioning='areas').",
            ),
            (
                self.from_direct
                and "fpc_factor" in frame
                and self.options.population_size is not None,
                f"{self.describe('fpc_factor')} shows that its variances already have a "
                "finite-population correction, and population_size would apply it twice. Run "
                "direct again without fpc.",
            ),
            (
                flags.isin(["composite"]).any(),
                f"{self.table.name} holds composite estimates, which are already shrunk. Run "
                "direct with estimator='hajek' or 'greg'.",
            ),
            (
                unusable.any(),
                f"{self.describe('variance_flag')} shows that areas "
                f"{listing(self.names[unusable])} have one student or one cluster. Their variances "
                "are far too small, and the model would take their means as exact. Run direct "
                f"again. {variance_remedy(flags)}",
            ),
        )

    def _read_variances(self) -> np.ndarray:
        table, y, real = self.table, self.y, self.real
        name, direct = self.variance_column, self.options.direct
        given, sampled = table.numbers(name, allow_missing=True), ~np.isnan(y)
        psi = np.where(sampled, given**2 if self.options.se else given, np.nan)
        at_limit = np.isin(y.round(DIGITS), [0, self.whole] if self.whole else [])
        usual = psi[(psi > 0) & ~at_limit]
        least = _NEARLY_EXACT * np.median(usual) if len(usual) else 0.0
        exact = at_limit & ~(psi > least)
        unchecked = not isinstance(self.options.areas, DirectResult)
        if unchecked:
            refuse_codes(y[:, None], [direct], table.name, "score", real)
        if not self.from_direct and unchecked:  # one student may honestly stand far out
            refuse_codes(given[sampled & ~exact, None], [name], table.name, "size", real)
        self.refuse(
            sampled & ~exact & ~(given > 0),
            f"{self.describe(name)} is empty, zero or negative for",
            "Every direct estimate needs a positive variance. Smooth the variances (irtsae.direct "
            f"does, with variance='pooled'), or empty those cells of {direct!r} to treat them as "
            "unsampled.",
        )
        if (stray := ~sampled & (given > 0)).any():
            warn(
                f"{self.describe(name)} has a value for areas {listing(self.names[stray])}, but "
                f"{direct!r} has none. They are treated as having no sample."
            )
        tiny = (psi < least) & ~exact
        tiny[tiny] = [label not in real for label in self.names[tiny]]
        self.refuse(
            tiny,
            f"{self.describe(name)} is almost zero for",
            "The model would take their direct estimates as exact. If they have one school or "
            "student, smooth the variances, as irtsae.direct does with variance='pooled'. If they "
            "are exact, list those areas in real_values.",
        )
        if unchecked and self.rows.times is None:  # look for totals, and for twins of one area
            column = self._label_column
            named = column is not None and table.frame[column].dtype.kind not in "iuf"
            means = y, np.where(exact, np.nan, psi)
            check_rows(table, self.names, real, means=means, named=named, column=column)
        return np.where(exact, 0.0, psi)

    def _read_structure(self) -> tuple[Structure, dict[str, str]]:
        table, rows, options = self.table, self.rows, self.options
        facts, lags, region, graph = {}, None, None, None
        if options.regions is not None:
            column, labels, region = read_regions(
                table, options.regions, rows.area, rows.areas, self.real
            )
            facts["regions"] = f"{len(labels):,} in {column!r}"
        if options.neighbours is not None:
            graph = read_neighbours(
                options.neighbours,
                Areas(list(rows.areas), self.id_column, table.name, table),
                self.real,
                encoding=options.encoding,
                decimal=options.decimal,
            )
            facts["neighbours"] = f"{options.spatial.upper()}, {graph.describe()}"
        if rows.times is not None:
            lags, facts["time"] = rows.times.lags, ", ".join(rows.times.labels)
        return Structure(len(rows.areas), lags, region, graph, options.spatial), facts

    def _check_identified(self) -> None:
        """Refuse more coefficients and variances than the direct estimates can tell apart."""
        options, source, structure = self.options, self.table.name, self.structure
        x, sampled = self.covariates.values, ~np.isnan(self.y)
        spare = LEAST_DF.get(options.method, 1) if structure is None else len(structure.parameters)
        estimated = options.sigma2_u is None or options.bootstrap
        if sampled.sum() < (needed := max(1, x.shape[1] + (spare if estimated else 0))):
            raise IrtsaeError(
                f"With {x.shape[1]} coefficient(s), this model and method={options.method!r} need "
                f"direct estimates for {needed} or more areas, and {source} has {sampled.sum()}. "
                "Add areas, drop covariates, or simplify the model."
            )
        if x.shape[1] and not sampled.all():
            check_rank(
                x[sampled], what="covariates of the sampled areas", source=source, complete=True
            )

    def _check_structure(self, structure: Structure) -> None:
        """Refuse random effects that the sample, or the formula, leaves nothing to."""
        source, regions = self.table.name, structure.regions
        observed = ~np.isnan(self.rows.as_grid(self.y))
        x = self.rows.as_grid(self.covariates.values.to_numpy(float))
        counts = None if regions is None else np.bincount(regions[observed.any(axis=1)])
        refuse_first(
            (
                structure.lags is not None and observed.sum(axis=1).max() < 2,
                f"No area of {source} has direct estimates at two times, so lasting effects cannot "
                "be told from passing ones. Leave `time` out, and fit each time on its own.",
            ),
            (
                absorbs(x, observed, np.arange(structure.n_areas)),
                f"The formula gives each sampled area of {source} a level of its own, which leaves "
                "nothing to the areas' random effects. Take the areas' indicators out of it.",
            ),
            (
                counts is not None and (counts.max() < 2 or np.count_nonzero(counts) < 2),
                "`regions` needs direct estimates in two regions, and for two areas of one, and "
                f"{source} lacks them. Use other regions, or leave them out.",
            ),
            (
                regions is not None and absorbs(x, observed, regions),
                f"The formula already gives each sampled region of {source} a level of its own, so "
                "the variance between regions cannot be estimated. Leave `regions` out, or take "
                "the terms that are constant within regions out of the formula.",
            ),
        )


def absorbs(x: np.ndarray, observed: np.ndarray, group: np.ndarray) -> bool:
    """Whether covariates, areas by times, span the indicators of each area's `group`.

    They do if each indicator keeps its length when projected on them, where `observed`.
    """
    index, basis = group[np.nonzero(observed)[0]], np.linalg.qr(x[observed])[0]
    explained = sum(np.bincount(index, column) ** 2 for column in basis.T)
    return bool(np.all(explained >= (1 - 1e-8) * np.bincount(index)))


def outside(values: np.ndarray, whole: int) -> np.ndarray:
    return (values.round(DIGITS) < 0) | (values.round(DIGITS) > whole)


def _whole(y: np.ndarray, transformation: str | None) -> int | None:
    if transformation is not None:
        return WHOLES.get(transformation)
    return next((whole for whole in WHOLES.values() if not outside(y, whole).any()), None)


def _read_table(options: SimpleNamespace) -> Table:
    source = options.areas.table if isinstance(options.areas, DirectResult) else options.areas
    table = read_table(
        source,
        role="areas",
        encoding=options.encoding,
        decimal=options.decimal,
        sheet=options.sheet,
    )
    table, _ = empty_codes(options.missing, table, decimal=options.decimal)
    if options.time is None or options.population_size is None:
        return table
    # An area with neither students nor an estimate at some time does not exist then.
    sizes, y = (
        table.numbers(c, allow_missing=True) for c in (options.population_size, options.direct)
    )
    return table.with_frame(table.frame[(sizes != 0) | ~np.isnan(y)].reset_index(drop=True))


def _distinct_labels(table: Table, name: str | None) -> pd.Index:
    """The column's text labels, or row numbers.

    Distinct integers or texts are labels just as they stand, and stay in Arrow: as Python strings
    they would cost more time than the fit.
    """
    column = pd.Series(np.arange(1, len(table.frame) + 1)) if name is None else table.frame[name]
    is_plain = column.dtype.kind in "iu" or (
        isinstance(column.dtype, pd.StringDtype)
        and not column.str.contains(".0", regex=False).any()
    )
    if name is not None and (
        not is_plain or column.hasnans or not column.is_unique or table.codebook.has_missing(name)
    ):
        return pd.Index(table.labels(name, unique=True))
    return pd.Index(pa.array(column).cast(pa.large_string()).to_pandas())
