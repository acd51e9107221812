"""Leave-one-student-out cross-validation by Pareto-smoothed importance sampling."""

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDData, ELPDDataLOO
from scipy.special import logsumexp

from irtsae.checks.result import require_count, require_fit
from irtsae.errors import listing, warn
from irtsae.inference.estimates.pointwise import (
    answering,
    by_student,
    log_likelihood_group,
    thinned,
)
from irtsae.inference.fit import Fit
from irtsae.limits import require_memory

_BLOCK = 500  # students smoothed at a time
_FOR_EFFICIENCY = 50  # students whose effective sample sizes are averaged


def loo(fit: Fit, *, draws: int | None = 1000) -> ELPDData:
    """Estimate how well the model predicts all the responses of one more student.

    The student's ability is integrated out; their school or area is known from the others. Give
    the results for several models of the same data to ``az.compare``. Students count with their
    weights in the likelihood, and those with no responses are left out.

    Parameters
    ----------
    draws
        About how many posterior draws to use, evenly spaced in each chain. None uses all.

    Returns
    -------
    arviz.ELPDData
        With ``elpd_i`` and ``pareto_k`` by student, and without the importance weights.
    """
    require_fit(fit, "loo")
    require_count("draws", draws)
    spec, posterior = fit.model.specification, thinned(fit.idata["posterior"].to_dataset(), draws)
    students, weights = answering(spec), spec.design.student_weights
    parts = [leave_out(values, weights[rows]) for rows, values in by_student(spec, posterior)]
    (elpd, fitted, pareto_k), weights = np.hstack(parts), weights[students]
    n_samples = posterior.sizes["chain"] * posterior.sizes["draw"]
    ids, good_k = spec.data.student_ids[students], min(1 - 1 / np.log10(n_samples), 0.7)
    if (unreliable := pareto_k > good_k).any():
        warn(
            f"Pareto k is above {good_k:.2f} for {unreliable.sum():,} of {len(ids):,} students "
            f"({listing(ids[unreliable])}), so their part of elpd is too hopeful. That is usual "
            "for a student who is almost alone in a school or area. Try draws=None."
        )
    coords, deviations = {"student": ids}, weights * (elpd - np.average(elpd, weights=weights))
    return ELPDDataLOO(
        elpd=float(weights @ elpd),
        se=float(np.sqrt(len(ids)) * deviations.std(ddof=1)),
        p=float(weights @ (fitted - elpd)),
        n_samples=n_samples,
        n_data_points=len(students),
        scale="log",
        warning=bool(unreliable.any()),
        good_k=good_k,
        elpd_i=xr.DataArray(weights * elpd, coords, "student", name="elpd_i"),
        pareto_k=xr.DataArray(pareto_k, coords, "student", name="pareto_k"),
    )


def log_likelihood(fit: Fit) -> xr.DataTree:
    """A copy of ``fit.idata`` with the group ``log_likelihood``, for ArviZ's other tools.

    Its variable ``responses`` holds the weighted log-likelihood, with ability integrated out, of
    each student who answered anything. It takes 8 bytes per draw and student; `loo` does not.
    """
    require_fit(fit, "log_likelihood")
    spec, n_draws = fit.model.specification, len(fit.draws)
    require_memory(
        8 * n_draws * (n_students := len(answering(spec))),
        f"the log-likelihood of {n_students:,} students at {n_draws:,} draws",
        "Use irtsae.checks.loo(fit), which does not store it, or fit.to_arviz(), which thins it.",
    )
    tree = fit.idata.copy()
    tree["log_likelihood"] = log_likelihood_group(spec, fit.idata["posterior"].to_dataset())
    return tree


def leave_out(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows of each student's log predictive density without and with them, and Pareto k."""
    some = values[:: -(-len(values) // _FOR_EFFICIENCY)]
    densities = np.exp(some - some.max(axis=(1, 2), keepdims=True))
    efficiency = float(np.nanmean(array_stats.ess(densities, method="mean", relative=True)))
    results = []
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK].reshape(-1, values[0].size)
        # A student entered the posterior with their weight, so that is what must be taken out.
        entered = block * weights[start : start + _BLOCK, None]
        log_ratios, pareto_k = array_stats.psislw(entered, r_eff=efficiency)
        fitted = logsumexp(block, axis=1) - np.log(block.shape[1])
        results.append([logsumexp(block + log_ratios, axis=1), fitted, pareto_k])
    return np.hstack(results)
