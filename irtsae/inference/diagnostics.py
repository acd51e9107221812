"""Whether a fit can be trusted: R-hat, effective sample sizes, divergences and the grid.

`diagnose` judges a posterior by the rules of Vehtari, Gelman, Simpson, Carpenter and Bürkner
(2021), and by what the sampler recorded in its attributes. Each problem comes with its remedy.
"""

from collections.abc import Container, Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import ndtri

from irtsae.display import Summarised, Summary
from irtsae.errors import listing
from irtsae.models.integral.grid import MOST_NODES

MOST_RHAT, LEAST_ESS = 1.01, 400
HIGHEST_ACCEPTANCE = 0.99  # the highest target_accept worth trying
_LEAST_DRAWS = 8  # per chain: fewer give no R-hat, and do not show what is fixed
_BLOCK = 32  # parameters at a time, which keeps the work in the processor's cache


@dataclass(frozen=True, repr=False)
class Diagnostics(Summarised):
    """The convergence checks of a fit.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per parameter: ``variable``, ``label``, rank-normalised split ``r_hat``,
        ``ess_bulk`` and ``ess_tail`` (of the 5% and 95% quantiles). Fixed values are left out.
    divergences : int
    problems : tuple of str
        What is wrong and what to do about it; empty when the fit has converged.
    restarts, discarded_divergences : int or None
        How often sampling began again, and the divergences in the runs that were given up. None
        for a fit of the first release, which did not record them.
    """

    table: pd.DataFrame
    divergences: int
    problems: tuple[str, ...]
    restarts: int | None = None
    discarded_divergences: int | None = None

    @property
    def converged(self) -> bool:
        """R-hat at most 1.01, ESS at least 400, no divergences, a sound grid, a whole run."""
        return not self.problems

    @property
    def mixed(self) -> bool:
        """Whether R-hat and ESS are within their limits."""
        return len(self.table) > 0 and _unmixed(self.table).empty and _scarce(self.table).empty

    @property
    def max_r_hat(self) -> float:
        return float(self.table["r_hat"].max())

    @property
    def min_ess(self) -> float:
        """The least bulk or tail effective sample size."""
        return float(self.table[["ess_bulk", "ess_tail"]].min(axis=None))

    @property
    def verdict(self) -> str:
        return (
            f"{'Converged' if self.converged else 'NOT converged'}: largest R-hat "
            f"{self.max_r_hat:.3f}, least ESS {self.min_ess:,.0f}, {self.divergences} divergences."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """The problems, and any restarts."""
        restarts = (
            f"Sampling began again {self.restarts} time(s), on a safer grid or in smaller steps. "
            f"The discarded runs had {self.discarded_divergences or 0} divergence(s)."
        )
        return (*self.problems, restarts) if self.restarts else self.problems

    def _summary(self) -> Summary:
        worst = {"r_hat": "max", "ess_bulk": "min", "ess_tail": "min"}
        table = self.table.groupby("variable", sort=False).agg(worst).reset_index()
        for name in worst:
            table[name] = table[name].map(("{:.3f}" if name == "r_hat" else "{:,.0f}").format)
        return Summary(self.verdict, table=table, notes=self.notes, rows=len(table))


def diagnose(idata: xr.DataTree, skipped: Container[str] = ()) -> Diagnostics:
    """Check every variable that is not `skipped`, and so any that the user added."""
    posterior = idata["posterior"].to_dataset()
    names = [str(name) for name in posterior.data_vars if name not in skipped]
    table = pd.concat([_statistics(posterior[name]) for name in names], ignore_index=True)
    divergences = int(idata["sample_stats"]["diverging"].sum())
    problems = (
        *_mixing_problems(table, posterior.sizes["draw"]),
        *_divergence_problems(table, divergences, posterior.attrs),
        *_run_problems(posterior),
    )
    # The likely cause, as the sampler saw it.
    if problems and posterior.attrs.get("trouble") and not posterior.attrs.get("at_wall"):
        problems = (posterior.attrs["trouble"], *problems)
    recorded = posterior.attrs.keys() & {"restarts", "discarded_divergences"}
    counts = {str(name): int(posterior.attrs[name]) for name in recorded}
    return Diagnostics(table, divergences, problems, **counts)


def _statistics(variable: xr.DataArray) -> pd.DataFrame:
    """A row for each element of the variable that is not constant."""
    draws = variable.values.reshape(*variable.shape[:2], -1)
    axes = [variable[dim].values.astype(str) for dim in variable.dims[2:]]
    labels = np.array([", ".join(parts) for parts in product(*axes)])
    constant = np.ptp(draws, axis=(0, 1)) <= 1e-12 * (np.abs(draws[0, 0]) + 1e-300)
    too_short = draws.shape[1] < _LEAST_DRAWS
    varying = np.flatnonzero(~constant | too_short)
    values = np.full((len(varying), 3), np.nan)
    for start in range(0, 0 if too_short else len(varying), _BLOCK):
        block = np.moveaxis(draws[:, :, varying[start : start + _BLOCK]], 2, 0)
        values[start : start + _BLOCK] = mixing(np.ascontiguousarray(block)).T
    names = pd.DataFrame({"variable": variable.name, "label": labels[varying]}, dtype="str")
    return names.join(pd.DataFrame(values, columns=["r_hat", "ess_bulk", "ess_tail"]))


def mixing(draws: np.ndarray) -> np.ndarray:
    """R-hat, bulk and tail ESS, as rows, of an array of parameters by chains by draws.

    R-hat is the larger of the split R-hats of the draws' normal scores, and of the normal scores of
    their distances from the median. The bulk ESS is that of the former, and the tail ESS the lesser
    of those of the 5% and 95% quantiles (Vehtari et al., 2021). ArviZ gives the same numbers, but
    ranks the draws again for each, which takes most of its time.
    """
    halves = _halves(draws)
    bulk = _normal_scores(halves)
    # One chain has no R-hat in ArviZ, but its halves can be taken for two.
    compared = halves if draws.shape[1] > 1 else _halves(halves)
    folded = np.abs(compared - np.median(compared, axis=(1, 2), keepdims=True))
    scores = bulk if compared is halves else _normal_scores(compared), _normal_scores(folded)
    tails = (halves <= cut for cut in np.quantile(draws, (0.05, 0.95), axis=(1, 2), keepdims=True))
    with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain gives NaN, which fails
        centre, spread = (array_stats.rhat(each, method="identity") for each in scores)
        ess, *of_tails = (array_stats.ess(each, method="identity") for each in (bulk, *tails))
    rows = [np.where(spread > centre, spread, centre), ess, np.minimum(*of_tails)]
    return np.where(np.isnan(draws).any(axis=(1, 2)), np.nan, rows)


def _halves(draws: np.ndarray) -> np.ndarray:
    """Each chain cut in two, so that a trend within a chain shows as a disagreement."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Φ⁻¹((rank − 3/8) / (size + 1/4)) within each parameter (Blom, 1958).

    Ties, as a refused move leaves, share their mean rank, which is a multiple of a half.
    """
    flat = draws.reshape(len(draws), -1)
    order, size = flat.argsort(axis=1), flat.shape[1]
    ordered, new = np.take_along_axis(flat, order, axis=1), np.ones(flat.shape, bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(new)
    counts = np.diff(firsts, append=flat.size)
    by_half_rank = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    sorted_scores = by_half_rank[2 * (firsts % size) + counts - 1].repeat(counts)
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, sorted_scores.reshape(flat.shape), axis=1)
    return scores.reshape(draws.shape)


def _named(rows: pd.DataFrame) -> str:
    pairs = zip(rows["variable"], rows["label"], strict=True)
    return listing((f"{name}[{label}]" if label else name for name, label in pairs), 5)


def _unmixed(table: pd.DataFrame) -> pd.DataFrame:
    return table[~(table["r_hat"] <= MOST_RHAT)].sort_values("r_hat", ascending=False)


def _scarce(table: pd.DataFrame) -> pd.DataFrame:
    return table[~((table["ess_bulk"] >= LEAST_ESS) & (table["ess_tail"] >= LEAST_ESS))]


def _mixing_problems(table: pd.DataFrame, draws: int) -> Iterable[str]:
    more = f"Take more draws than these {draws:,} a chain, as with draws={max(2 * draws, 1000)}"
    if table.empty:
        yield "No parameter moved: the chains are stuck. Check the model's priors and fixed values."
    if len(unmixed := _unmixed(table)):
        guessed = set(table.loc[table["variable"] == "c", "label"])
        items = unmixed.loc[unmixed["variable"].isin(["a", "b", "c"]), "label"]
        simpler = "give those items the 2pl, or " if items.isin(guessed).any() else ""
        yield (
            f"R-hat is above {MOST_RHAT} for {_named(unmixed)}: the chains disagree. {more}; if "
            f"it stays, {simpler}tighten the priors of those parameters."
        )
    if len(scarce := _scarce(table)):
        yield f"The effective sample size is below {LEAST_ESS} for {_named(scarce)}. {more}."


def _divergence_problems(
    table: pd.DataFrame, count: int, attrs: Mapping[Hashable, Any]
) -> Iterable[str]:
    if not count:
        return
    remedy = "item_model='2pl' or " * bool((table["variable"] == "c").any()) + "tighter priors"
    if attrs.get("at_wall"):
        remedy = (
            "An added term is −inf for some values of its parameters, as a Poisson is for a rate "
            "below 0. Keep them in range by their priors, such as HalfNormal, or by a link."
        )
    elif attrs.get("target_accept", 0) < HIGHEST_ACCEPTANCE:
        remedy = f"Raise target_accept to {HIGHEST_ACCEPTANCE}; if they stay, use {remedy}."
    else:
        remedy = f"The steps are small already, so use {remedy}."
    yield f"{count} transitions diverged, so part of the posterior may be missed. {remedy}"


def _run_problems(posterior: xr.Dataset) -> Iterable[str]:
    if posterior.attrs.get("partial"):
        yield "Sampling was interrupted, so these draws are partial. Run it again to its end."
    if faults := grid_faults(posterior.attrs):
        low, high, size = posterior.attrs["safer_grid"]
        if not has_safer_grid(posterior.attrs):
            size = min(4 * size, MOST_NODES)
        yield (
            f"The ability grid is too {' and too '.join(faults)} for the posterior. Sample again "
            f"with grid=({low:.1f}, {high:.1f}, {size:.0f})."
        )


def has_safer_grid(attrs: Mapping[Hashable, Any]) -> bool:
    """Whether the grid's check found a better one that is not too dear."""
    return not np.array_equal(attrs["safer_grid"], attrs["grid"])


def grid_faults(attrs: Mapping[Hashable, Any]) -> list[str]:
    """Which of "coarse" and "narrow" the grid's check found."""
    return [fault for fault in ("coarse", "narrow") if not attrs.get(f"grid_too_{fault}", 0) <= 1]
