"""What `fay_herriot` returns: the tables of a fitted model, plain or mixed, and its checks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from irtsae.compare.direct.survey import ratio
from irtsae.compare.fay_herriot.eblup import AreaEstimates
from irtsae.compare.fay_herriot.mixed_eblup import lost_variances
from irtsae.compare.fay_herriot.structure import Rows
from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, listing, warn

LEVEL = 0.01  # for each of three tests, so that a sound model passes all about 97% of the time
_SHAPIRO_LIMIT = 5000  # areas; its p-value is not reliable for more
_MEANINGS = {
    "sigma2_u": "variance of the areas' independent effects",
    "sigma2_region": "variance of the regions' effects",
    "sigma2_spatial": "variance of the spatial effects",
    "rho_spatial": "autoregression on the neighbours",
    "sigma2_time": "variance of the effects that drift",
    "rho_time": "their correlation at the shortest lag",
}
_FAILED = {
    "normality": "The standardised residuals are not normal",
    "outliers": "An area lies far from the regression",
    "brown": "The model's estimates are too far from the direct ones (Brown's test)",
}
_NO_DRIFT = (
    "sigma2_time is estimated at zero, so no area has a change of its own. The intervals allow "
    "for that under the default method='mix', and may otherwise be far too narrow."
)


@dataclass(frozen=True, repr=False, eq=False)
class FayHerriotResult(Summarised):
    """A fitted Fay-Herriot model.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each area, in input order: `area`, `direct`, `variance`, `eblup`, `mse`,
        `g1`, `g2`, `g3`, the 95% interval `lower` and `upper`, `shrinkage` (B_d), `synthetic`,
        `cv` (√mse / abs(eblup)), `variance_reduction` (1 - mse / variance), the standardised
        `residual` and, if asked for, `bootstrap_mse`. With `population_size`, estimates and
        errors, `variance` too, are for the finite population's mean, and `finite_variance` is
        the variance of that mean about the model's. The input's `suppressed` is kept, and the
        user's own area column comes last.
        With `time`, that column follows `area`.
        With a transformation, the coefficients, variance components, `shrinkage`,
        `variance_reduction` and `residual` are those of the angles.
    coefficients : pandas.DataFrame
        `term`, `estimate`, `se`, `z` and the two-sided Wald `p_value`.
    sigma2_u : float
        The variance of the areas' independent effects or, in a SAR, of its innovations.
    sigma2_u_se : float
        Its asymptotic standard error or, with `method="bayes"`, its posterior SD.
    method : str
        The one used: "mix" ends as "reml" or "adjusted-reml".
    components : pandas.DataFrame
        Every variance and correlation: `parameter`, `meaning`, `estimate` and `se`.
    """

    table: pd.DataFrame
    coefficients: pd.DataFrame
    sigma2_u: float
    sigma2_u_se: float
    method: str
    components: pd.DataFrame
    _model_means: pd.DataFrame  # `table` on the model's scale and for its means: what is checked
    _facts: dict[str, str]  # the structure and any transformation, in words
    _changes: pd.DataFrame | None = None

    def changes(self) -> pd.DataFrame:
        """Each area's change between each pair of times, for a model with `time`.

        Returns
        -------
        pandas.DataFrame
            `area`, `from_time`, `to_time`, `estimate`, `mse`, the 95% interval `lower` and
            `upper`, and `se`. The MSE counts the covariance of the two estimates.
        """
        if self._changes is None:
            raise IrtsaeError("This model has one time. Give fay_herriot the column `time`.")
        if self._no_drift:
            warn(_NO_DRIFT)
        return self._changes.copy()

    def diagnostics(self) -> pd.DataFrame:
        """Test the model: `check`, `statistic`, `p_value` and `passed` (at the 1% level).

        The checks are the `normality` of the standardised residuals; `outliers` among them (the
        largest, with Bonferroni's correction); and the goodness of fit of `brown` (Brown, Chambers,
        Heady and Heasman, 2001), which sets Σ (direct − eblup)² / (variance + mse) against χ².
        A test that has too few areas to run has no p-value, and does not fail.
        """
        from scipy import stats  # slow to import, and the estimates do not need it

        means = self._model_means
        residuals = means["residual"].dropna()
        normality = stats.shapiro if len(residuals) <= _SHAPIRO_LIMIT else stats.normaltest
        varied = len(residuals) >= 3 and np.ptp(residuals) > 1e-8
        largest = residuals.abs().max()
        wald = ((means["direct"] - means["eblup"]) ** 2 / (means["variance"] + means["mse"])).sum()
        tests = [
            ("normality", *(normality(residuals) if varied else (np.nan, np.nan))),
            ("outliers", largest, np.minimum(2 * len(residuals) * stats.norm.sf(largest), 1.0)),
            ("brown", wald, stats.chi2.sf(wald, means["direct"].count())),
        ]
        table = pd.DataFrame(tests, columns=["check", "statistic", "p_value"])
        return table.assign(passed=~(table["p_value"] < LEVEL))

    def _summary(self) -> Summary:
        table = self.table
        keys = ["area", "time"] if "time" in self._facts else ["area"]
        rows = "areas by times" if "time" in keys else "areas"
        facts = {
            rows: f"{table['direct'].count():,} with a sample, of {len(table):,}"
        } | self._facts
        for name, _, estimate, se in self.components.itertuples(index=False):
            facts[name] = f"{estimate:.6g} (se {se:.3g})"
        facts["variance reduction"] = f"{table['variance_reduction'].median():.1%} (median)"
        if "finite_variance" in table:
            facts["target"] = "the mean of each finite population"
        for term, estimate, se, _, p_value in self.coefficients.itertuples(index=False):
            facts[f"beta[{term}]"] = f"{estimate:.6g} (se {se:.3g}, p = {p_value:.2g})"
        shown = table[[*keys, "direct", "variance", "eblup", "mse", "lower", "upper", "shrinkage"]]
        return Summary(f"Fay-Herriot model ({self.method})", facts, shown, self._notes(keys))

    @property
    def _no_drift(self) -> bool:
        return self.components.set_index("parameter")["estimate"].get("sigma2_time") == 0

    def _notes(self, keys: list[str]) -> tuple[str, ...]:
        notes = [_NO_DRIFT] if self._no_drift else []
        if self.sigma2_u == 0 and len(self.components) == 1:
            what = "model mean" if "finite_variance" in self.table else "estimate"
            notes.append(f"sigma2_u is zero: every {what} is synthetic.")
        failed = self.diagnostics().query("not passed")
        if failed.empty:
            return (*notes, "The checks of normality, outliers and fit find no fault.")
        notes += [f"{_FAILED[row.check]}: p = {row.p_value:.2g}." for row in failed.itertuples()]
        worst = self.table.loc[self.table["residual"].abs().nlargest(3).index, keys]
        names = map(" in ".join, worst.itertuples(index=False))
        return (*notes, f"The largest residuals are those of {listing(names)}.")


def area_table(
    rows: Rows, y: np.ndarray, psi: np.ndarray, fit: AreaEstimates, offset: np.ndarray | float = 0.0
) -> pd.DataFrame:
    """The table of the model means, from a `fit` to the direct estimates less the `offset`."""
    return pd.DataFrame(
        {
            **rows.labels(),
            "direct": y,
            "variance": psi,
            "eblup": fit.estimate + offset,
            "mse": fit.mse,
            "g1": fit.g1,
            "g2": fit.g2,
            "g3": fit.g3,
            "lower": fit.lower + offset,
            "upper": fit.upper + offset,
            "shrinkage": fit.shrinkage,
            "synthetic": fit.synthetic + offset,
            "cv": ratio(np.sqrt(fit.mse), np.abs(fit.estimate + offset)),
            "variance_reduction": 1 - fit.mse / psi,
            "residual": fit.residuals,
        }
    )


def area_result(
    table: pd.DataFrame,
    fit: AreaEstimates,
    terms: list[str],
    facts: dict[str, str],
    *,
    estimated: bool = True,
) -> FayHerriotResult:
    """The result for an `area_table`. It warns if the areas' variance is `estimated` at zero."""
    sigma2_u, sigma2_u_se = float(fit.sigma2_u), float(np.sqrt(fit.sigma2_u_variance))
    if not fit.components and sigma2_u == 0 and estimated:
        warn(
            "The variance between areas is estimated at zero, so every estimate is synthetic and "
            "the intervals may be far too narrow. Try method='bayes' or method='adjusted-reml'."
        )
    if set(lost_variances({name: v for name, (v, _) in fit.components.items()})) - {"sigma2_time"}:
        warn(
            "Every variance of the areas' own effects is estimated at zero, so no estimate "
            "has one. The intervals allow for that under the default method='mix', and may "
            "otherwise be far too narrow."
        )
    parameters = fit.components or {"sigma2_u": (sigma2_u, sigma2_u_se)}
    components = pd.DataFrame(
        [(name, _MEANINGS[name], *figures) for name, figures in parameters.items()],
        columns=["parameter", "meaning", "estimate", "se"],
    )
    se = np.sqrt(fit.beta_covariance.diagonal())
    z = fit.beta / se
    coefficients = pd.DataFrame(
        {"term": terms, "estimate": fit.beta, "se": se, "z": z, "p_value": 2 * ndtr(-np.abs(z))}
    )
    return FayHerriotResult(
        table, coefficients, sigma2_u, sigma2_u_se, fit.method, components, table, facts
    )
