"""From an area's model mean to the mean of its finite population.

The population's mean is the model mean plus a term that the direct estimate shares: the average
deviation of the area's own students. With n of N students sampled, its variance is φ = ψ n / N.
So only the part L = 1 − φ / ψ of the direct estimate's variance is still error, and

    estimate = (1 − L) y + L · EBLUP,        MSE = L² · MSE of the EBLUP + L φ.

That is the sample's mean, joined to a prediction for the other students (Rao and Molina, 2015,
chapter 7). Correcting only ψ would miss that small populations stray further from the regression.
"""

import numpy as np
import pandas as pd

from irtsae.compare.direct.survey import ratio
from irtsae.compare.fay_herriot.eblup import normal_interval


def finite_variance(sampling: np.ndarray, fraction: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """φ: the variance of each population's mean about its model mean.

    `sampling` has no finite-population correction. It is NaN for an area with no sample, whose
    students are taken to vary as much as those of the average sampled area.
    """
    finite = sampling * fraction
    return np.where(np.isnan(finite), np.nanmean(finite * sizes) / sizes, finite)


def unshared(variance: np.ndarray, finite: np.ndarray) -> np.ndarray:
    """L. In a census the two variances are equal, and rounding must not make it negative."""
    return np.nan_to_num(1 - finite / variance, nan=1.0).clip(min=0)


def finite_target(model: pd.DataFrame, finite: np.ndarray) -> pd.DataFrame:
    """A table of model means, restated for the populations' means, with normal intervals."""
    if not finite.any():
        return model
    left = unshared(model["variance"].to_numpy(), finite)
    eblup = model["eblup"] + (1 - left) * (model["direct"] - model["eblup"]).fillna(0.0)
    errors = {
        name: left**2 * model[name] + left * finite
        for name in model.filter(["mse", "g1", "bootstrap_mse"])
    }
    mse, variance = errors["mse"].to_numpy(), left * model["variance"].to_numpy()
    return model.assign(
        **errors,
        **normal_interval(eblup.to_numpy(), mse),
        variance=variance,
        eblup=eblup,
        g2=left**2 * model["g2"],
        g3=left**2 * model["g3"],
        shrinkage=left * model["shrinkage"],
        cv=ratio(np.sqrt(mse), np.abs(eblup.to_numpy())),
        variance_reduction=1 - ratio(mse, variance),
    )
