"""What `direct` returns, and the marks in its tables that `fay_herriot` heeds.

The marks are columns, so that they survive a merge and a spreadsheet. `variance_flag` shows a
variance that the design cannot estimate, `fpc_factor` one that has a finite-population correction,
and `conditioning` a mean of plausible values that irtsae has already shrunk.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtsae.compare.direct.estimators import PerValue, combine
from irtsae.compare.direct.smoothing import gvf_variance, pooled_variance
from irtsae.compare.direct.survey import SurveyDesign
from irtsae.data.files.labels import fold
from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, listing, warn

UNUSABLE = ("one student", "one cluster")


@dataclass(frozen=True, repr=False, eq=False)
class DirectResult(Summarised):
    """Direct estimates, ready for `irtsae.fay_herriot`.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each area: `area`, `n`, `estimate`, `variance`, `se`; Rubin's `df` and the
        parts `within` (sampling) and `between` (plausible values); `variance_flag`, which is
        "ok", "one student", "one cluster", "no sample" or "composite"; `suppressed`; with
        `weight`, Kish's effective size `kish_n`; with `fpc`, the first stage's correction
        `fpc_factor`; for plausible values that irtsae has shrunk, their `conditioning`; the columns
        of the areas table; and `id_column`.
    by_value : pandas.DataFrame
        `area`, `plausible_value`, `estimate` and the design's sampling `variance`, before any
        smoothing or compositing.
    estimator, variance_method : str
    id_column : str or None
        The last column of `table`, which has the areas' ids in the user's own type, to merge
        on. None if `area` serves.
    """

    table: pd.DataFrame
    by_value: pd.DataFrame
    estimator: str
    variance_method: str
    id_column: str | None = None
    _subgroups: pd.DataFrame | None = None
    _gaps: pd.DataFrame | None = None

    def subgroups(self) -> pd.DataFrame:
        """The mean of each subgroup in each area, for the columns given as `subgroups`.

        Returns
        -------
        pandas.DataFrame
            `area`, `variable`, `subgroup`; `n` to `variance_flag` as in `table`; `share`, the
            subgroup's part of the area's weight; with `fpc`, `fpc_factor`; `suppressed`; the ids.
            A subgroup with no student has `n` 0 and no estimate. Students with no value form
            the subgroup "(missing)", in the areas that have any.
        """
        return _subgroup_table(self._subgroups)

    def gaps(self) -> pd.DataFrame:
        """Each subgroup's mean less that of the first in natural order, in each area.

        Returns
        -------
        pandas.DataFrame
            `area`, `variable`, `subgroup`, `reference`; `estimate` to `variance_flag` as in
            `table`; `suppressed`, if either mean is; and the user's ids. The variance counts the
            covariance of the two means, and the flag is the worse of theirs. "(missing)" has no
            gap.
        """
        return _subgroup_table(self._gaps)

    def _summary(self) -> Summary:
        table = self.table
        facts = {
            "students": f"{table['n'].sum():,}",
            "areas": f"{(table['n'] > 0).sum():,} with a sample, of {len(table):,}",
            "plausible values": self.by_value["plausible_value"].nunique(),
            "variance": self.variance_method,
        }
        if self._subgroups is not None:
            variables = ", ".join(self._subgroups["variable"].unique())
            facts["subgroups"] = f"by {variables}: see subgroups() and gaps()"
        marked = {
            "have no usable variance: see variance_flag": table["variance_flag"].isin(UNUSABLE),
            "are not to be published: see suppressed": table["suppressed"],
        }
        notes = [f"{rows.sum():,} area(s) {what}." for what, rows in marked.items() if rows.any()]
        shown = table[["area", "n", "estimate", "variance", "se", "df"]]
        return Summary(f"Direct estimates ({self.estimator})", facts, shown, tuple(notes))


def _subgroup_table(table: pd.DataFrame | None) -> pd.DataFrame:
    if table is None:
        raise IrtsaeError(
            "These estimates have no subgroups. Name the students' columns in irtsae.direct, "
            "as in subgroups='female,public'."
        )
    return table.copy()


def mean_columns(design: SurveyDesign, per_value: PerValue, variance: str) -> pd.DataFrame:
    """`n` and the `estimate_columns` of each area of the design, by the method `variance`."""
    sampling = per_value.variances
    flags = np.where(design.sizes > 0, "ok", "no sample")
    if variance == "pooled":
        sampling = pooled_variance(design, per_value.residuals)[:, None]
    elif variance == "gvf":
        sampling = gvf_variance(design, per_value.residuals, per_value.variances)[:, None]
    else:
        alone = (design.sizes == 1) | (design.cluster is None and design.replicates is None)
        flags = np.where(design.degenerate, np.where(alone, *UNUSABLE), flags)
    columns = estimate_columns(per_value.estimates, sampling, flags)
    return pd.DataFrame({"n": design.sizes}).join(columns)


def estimate_columns(
    estimates: np.ndarray, sampling: np.ndarray, flags: np.ndarray
) -> pd.DataFrame:
    """Estimates and sampling variances, (rows, plausible values), combined by Rubin's rules."""
    combined = combine(estimates, sampling)
    return pd.DataFrame(
        {
            "estimate": combined.estimate,
            "variance": combined.variance,
            "se": np.sqrt(combined.variance),
            "df": combined.df,
            "within": combined.within,
            "between": combined.between,
            "variance_flag": flags,
        }
    )


def warn_of_unusable(means: pd.DataFrame, labels: pd.Series, what: str) -> None:
    flags = means["variance_flag"]
    if (bad := flags.isin(UNUSABLE)).any():
        warn(
            f"{bad.sum():,} of {(means['n'] > 0).sum():,} {what} rest on "
            f"{' or '.join(sorted(set(flags[bad])))}, so their sampling variance cannot be "
            f"estimated and the one given is not to be trusted: {listing(labels[bad])}. "
            + variance_remedy(flags)
        )


def variance_remedy(flags: pd.Series) -> str:
    """What to do about unusable variances. Smoothing needs other rows to learn from."""
    if not (flags == "one cluster").any():
        return "Use variance='pooled'."
    first = (
        "Use variance='pooled' or 'gvf'."
        if (flags == "ok").sum() >= 3
        else "Too few have several clusters to tell how clusters differ, so use larger areas."
    )
    return (
        f"{first} If each area is one school, or its students were drawn one by one from all of "
        "it, use variance='students'."
    )


def shrinking_conditioning(table: pd.DataFrame, area: pd.Series | None = None) -> str | None:
    """The `conditioning` that a table is marked with, if it is one that shrinks area means.

    Plausible values conditioned on "areas" are shrunk only within the model's areas. So they
    count as "joint" if the `area` that is to be estimated, given by row, parts those.
    """
    # A merge may add an ending, as in conditioning_x.
    names = [name for name in table if fold(name).startswith("conditioning")]
    marks = {fold(str(value)) for name in names for value in table[name].unique()}
    if area is not None and "areas" in marks and "area" in table:
        modelled = [table[name] for name in ("area", "time") if name in table]
        if area.groupby(modelled).nunique().max() > 1:
            return "joint"
    return min(marks & {"joint", "covariates"}, default=None)
