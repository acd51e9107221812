"""Shares and percentages: the arcsine transformation, and the way back.

The model is fitted to the angles arcsin √p, whose sampling variance depends only on the effective
sample size (Anscombe, 1948). An area's estimate is the mean of sin² over its angle's predictive
distribution, as in the bias-corrected back-transformation of R's emdi; sin² of the EBLUP would lie
too near 0 or 1.
"""

import numpy as np
import pandas as pd

from irtsae.compare.direct.survey import ratio
from irtsae.compare.fay_herriot.areas import DIGITS, AreaTable, outside
from irtsae.compare.fay_herriot.eblup import Z_95
from irtsae.compare.fay_herriot.finite_population import unshared
from irtsae.data.screening.numbers import checked_numbers
from irtsae.errors import IrtsaeError, warn

# Students added to each side of a share. With none, the angles of small counts are biased towards
# the nearer limit. A quarter removes that bias to first order, but overshoots where less than one
# student is expected; an eighth leaves the least in simulations.
_ADDED = 1 / 8
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
_MOST_GAIN = 10  # effective sample size over the real one


def within_range(areas: AreaTable, linear: pd.DataFrame | None) -> pd.DataFrame | None:
    """The table of a `linear` fit, kept between 0 and any whole; None if it needs the arcsine.

    Only what lies between 0 and 1 is surely shares. And an offset or a given variance has units,
    which a transformation would change.
    """
    options, whole, bounds = areas.options, areas.whole, ["lower", "upper"]
    if whole is None or options.transformation is not None:
        return linear
    if linear is not None and (
        not outside(linear[bounds].to_numpy(), whole).any() or _too_precise(areas)
    ):
        return linear
    kind, name = ("shares", "arcsine") if whole == 1 else ("percentages", "arcsine-percent")
    problem = (
        f"{areas.describe(options.direct)} lies between 0 and {whole}, and a linear model's "
        "results would not."
    )
    otherwise = f"If it does not hold {kind}, give transformation='none'."
    has_units = options.offset is not None or options.sigma2_u is not None
    if whole == 1 and not has_units:
        warn(f"{problem} It is fitted with transformation='arcsine'. {otherwise}")
        return None
    remedy = f"transformation={name!r}{', with offset and sigma2_u as angles' * has_units}"
    if linear is None or outside(linear["eblup"].to_numpy(), whole).any():
        raise IrtsaeError(f"{problem} Give {remedy}. {otherwise}")
    warn(
        f"{problem} The intervals are cut at those limits; {remedy} fits better there. {otherwise}"
    )
    return linear.assign(**linear[bounds].clip(0, whole))


def _too_precise(areas: AreaTable) -> bool:
    """Whether `irtsae.direct` counted far too few students for the estimates to be percentages.

    Abilities in logits often lie between 0 and 100, and their intervals may cross zero.
    """
    uncorrected = areas.whole == 100 and areas.from_direct and "fpc_factor" not in areas.table.frame
    if not uncorrected or (n := areas.numbers("n")) is None:
        return False
    return bool(np.nanmedian(ratio(areas.y * (100 - areas.y), areas.psi * n)) > _MOST_GAIN)


def to_angles(areas: AreaTable, whole: int) -> tuple[np.ndarray, np.ndarray]:
    """arcsin √((m p + a) / (m + 2a)) and its variance 1 / (4 (m + 2a)), for effective sizes m."""
    source, column = areas.table.name, areas.options.effective_size
    areas.refuse(
        outside(areas.y, whole),
        f"The direct estimates of {source} are outside 0 to {whole} for",
        "Shares take transformation='arcsine', percentages 'arcsine-percent', and anything else "
        "'none'.",
    )
    if column is None:
        sizes = _implied_sizes(areas, whole)
    else:
        sizes = checked_numbers(areas.table, column, "size", areas.real, allow_missing=True)
    areas.refuse(
        ~np.isnan(areas.y) & ~(sizes > 0),
        f"{source} gives no effective sample size for",
        f"The variance of a share of 0 or {whole} does not tell it. Give effective_size, a column "
        "of sample sizes over their design effects, or add the sample sizes as column 'n'.",
    )
    padded = np.where(np.isnan(areas.y), np.nan, sizes) + 2 * _ADDED
    return np.arcsin(np.sqrt((sizes * areas.y / whole + _ADDED) / padded)), 1 / (4 * padded)


def from_angles(
    areas: AreaTable, whole: int, model: pd.DataFrame, target: pd.DataFrame, finite: np.ndarray
) -> pd.DataFrame:
    """The table of the `target`'s angles as shares. `model` is that of the model means.

    The moments of sin² come from Gauss-Hermite quadrature. A finite population's share is
    (1 − L) p + L r, for the sample's share p and the share r of the rest, which varies binomially
    about the model mean.
    """
    left, weights = unshared(model["variance"].to_numpy(), finite), _WEIGHTS / _WEIGHTS.sum()
    angle = model["eblup"].to_numpy().clip(0, np.pi / 2)
    at_nodes = _share(angle[:, None] + np.sqrt(model["mse"].to_numpy())[:, None] * _NODES)
    mean = at_nodes @ weights
    spread = (at_nodes - mean[:, None]) ** 2 @ weights
    binomial = 4 * (mean * (1 - mean) - spread)
    mse = whole**2 * (left**2 * spread + left * finite * binomial)
    # The angle of the rest's k students has variance 1 / 4k, and is padded as the sample's is.
    unpadded = 1 + 8 * _ADDED * np.nan_to_num(ratio(finite, left))
    margin = Z_95 * np.nan_to_num(ratio(np.sqrt(target["mse"].to_numpy()), left))
    ends = (0.5 + (_share(angle + end) - 0.5) * unpadded for end in (-margin, margin))
    estimate, lower, upper = (
        ((1 - left) * np.nan_to_num(areas.y) + left * whole * rest.clip(0, 1)).clip(0, whole)
        for rest in (mean, *ends)
    )
    parts = target.filter(["g1", "g2", "g3", "bootstrap_mse", "finite_variance"])
    return target.assign(
        **parts.mul(np.nan_to_num(ratio(mse, target["mse"].to_numpy())), axis=0),
        direct=areas.y,
        variance=left * areas.psi,
        eblup=estimate,
        mse=mse,
        lower=lower,
        upper=upper,
        synthetic=whole * _share(model["synthetic"].to_numpy()),
        cv=ratio(np.sqrt(mse), estimate),
    )


def _share(angle: np.ndarray) -> np.ndarray:
    return np.sin(angle.clip(0, np.pi / 2)) ** 2


def _implied_sizes(areas: AreaTable, whole: int) -> np.ndarray:
    """The effective sizes that the table's variances imply, if they are in the estimates' unit."""
    # The variance between plausible values is left out. It grows with an area's own share, so it
    # would favour the shares near 0 or 1. And a share that is averaged over the values varies about
    # as much as one that is observed, and less than Rubin's rules say.
    n, within = areas.numbers("n"), areas.numbers("within") if areas.from_direct else None
    sizes = effective_sizes(
        areas.y / whole, (areas.psi if within is None else within) / whole**2, n
    )
    if (known := sizes > 0).any():
        # The variances of shares and of percentages differ by a factor of 10,000.
        typical = np.median(sizes[known])
        if typical < 0.5 or (n is not None and typical > 1000 * np.median(n[known])):
            raise IrtsaeError(
                f"The variances of {areas.table.name} are those of samples of {typical:.3g} "
                f"students, if its estimates run from 0 to {whole}. Give both in one unit, or give "
                "effective_size. If they are no shares or percentages, give transformation='none'."
            )
    return sizes


def effective_sizes(share: np.ndarray, variance: np.ndarray, n: np.ndarray | None) -> np.ndarray:
    """The sizes of the simple random samples that would give these variances.

    An area's own variance is p (1 − p) / size, and a pooled one has the areas' mean of that
    numerator. Of the two readings, the one whose design effects vary less is taken. A share with
    no variance gets its sample size `n` over the median design effect.
    """
    counts, binomial = 1.0 if n is None else n, share * (1 - share)
    separate = np.where(np.isin(share.round(DIGITS), [0, 1]), np.nan, ratio(binomial, variance))
    pooled = ratio(np.nanmean(binomial + variance), variance)
    if not (known := ratio(separate, counts) > 0).any():
        return pooled if n is None else n
    per_student = [ratio(sizes, counts)[known] for sizes in (separate, pooled)]
    reading = int(np.log(per_student).var(axis=1).argmin())
    sizes = (separate, pooled)[reading]
    return np.where(sizes > 0, sizes, pooled if n is None else n * np.median(per_student[reading]))
