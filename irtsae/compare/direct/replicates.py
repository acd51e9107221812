"""Columns of replicate weights and their factors, checked by the weights themselves.

A stray column or a wrong factor changes every standard error, and nothing in the result shows it.
But every scheme (BRR, Fay's, the jackknives, the rescaled bootstrap) is built so that each unit's
variance counts once. For each student whose weight w moves at all,

    Σ_r c_r (w_r / w − 1)² = 1,

where replicate r has the weight w_r and the factor c_r. That sum is a student's *count* here.
Fay's method with the constant k has c_r = 1 / (R (1 − k)²) for R replicates (Judkins, 1990).
"""

import numpy as np
import pandas as pd

from irtsae.compare.direct.sample import Sample
from irtsae.compare.direct.survey import Replicates
from irtsae.data.files.names import families, without
from irtsae.data.missing_codes import refuse_codes
from irtsae.errors import IrtsaeError, listing, warn

_JUDGED = 2_000  # students are enough to compare the columns
_TOLERANCE = 0.15  # of the standard error, between the factor given and the one implied
_ENOUGH_UNITS = 10  # in a stratum of three, single units rightly count half or twice


def read_replicates(sample: Sample) -> Replicates:
    """The replicates, with the factor given or, if they need it, one each."""
    options, full = sample.options, sample.weights
    names = sample.students.match(options.replicate_weights)
    weights = _read_columns(sample, names)
    keyword = "replicate_factor" if options.fay is None else "fay"
    value = getattr(options, keyword)
    factor = value if options.fay is None else 1 / (len(names) * (1 - value) ** 2)
    stated = Replicates(lambda: iter(weights), factor)
    if value in sample.real:
        return stated
    squares = _counts(weights, full, np.ones(len(names)))
    moving = _moving_students(sample, squares, names)
    factors = np.array([_implied_factor(each / full, squares) or factor for each in weights], float)
    misfit = np.mean(np.log(_counts(weights, full, factors)[moving]) ** 2)
    if factors.max() > 1.01 * factors.min() and misfit < np.log(squares[moving]).var() / 2 - 1e-6:
        warn(
            f"The replicate weights of {sample.students.name} need factors from "
            f"{factors.min():.3g} to {factors.max():.3g}, as in a jackknife of unequal strata. "
            f"Each gets its own, in place of {keyword}={value:.4g}."
        )
        return Replicates(stated.weights, factors)
    if fault := _miscounted(sample, stated, np.where(moving, factor * squares, np.nan)):
        whose, count, remedy = fault
        raise IrtsaeError(
            f"The replicate weights of {whose} imply replicate_factor={factor / count:.4g}, so "
            f"{keyword}={value:.4g} makes standard errors {np.sqrt(count):.2g} times what they "
            f"should be. {remedy} If the survey's documentation confirms yours, give "
            f"real_values={value!r}."
        )
    return stated


def _read_columns(sample: Sample, names: list[str]) -> np.ndarray:
    """The weights of the included students, as replicates by students."""
    pattern, weight = sample.options.replicate_weights, sample.options.weight
    source, full_name = sample.students.name, sample.students.column(weight)
    if full_name in names or len(names) < 2:
        remedy = f" {without(pattern, [full_name], names)}" if full_name in names else ""
        raise IrtsaeError(
            f"replicate_weights matches {listing(names)}. It must match all the replicates, "
            f"and not the full-sample weight {weight!r}.{remedy}"
        )
    weights = np.array([sample.read_weights(name)[sample.included] for name in names])
    refuse_codes(weights.T, names, source, "size", sample.real)
    foreign = np.array(names)[_foreign_columns(weights, sample.weights)].tolist()
    if strays := [name for name in foreign if name not in sample.real]:
        raise IrtsaeError(
            f"Columns {listing(strays)} of {source} are not like the other replicate weights: they "
            f"do not follow {weight!r}. {without(pattern, strays, names)} If they do belong, name "
            "them in real_values."
        )
    if not 0.5 < (total := weights.sum() / len(weights) / sample.weights.sum()) < 2:
        raise IrtsaeError(
            f"The replicate weights of {source} add up to {total:.3g} times the "
            "full-sample weight. If they are factors, multiply them by that weight first."
        )
    return weights


def _foreign_columns(weights: np.ndarray, full: np.ndarray) -> np.ndarray:
    """The columns that are no replicates of `full`: another weight, a zone, a count.

    A replicate leaves the total weight about the same. And it multiplies a student's weight by one
    of a few numbers, each of which recurs in other columns, except for the jackknife's 0 and 2.
    """
    step = len(full) // _JUDGED + 1
    multiples = weights[:, ::step] / full[::step]
    order = multiples.argsort(axis=0)
    ranked = np.take_along_axis(multiples, order, axis=0)
    apart = np.pad(ranked[1:] > 1.1 * ranked[:-1], ((1, 1), (0, 0)), constant_values=True)
    alone = np.take_along_axis(apart[1:] & apart[:-1], order.argsort(axis=0), axis=0)
    judged = (multiples > 0) & (np.abs(multiples - 2) > 0.2)
    share = (alone & judged).sum(axis=1) / np.maximum(judged.sum(axis=1), 1)
    odd_multiples = (share > 0.5) & (np.median(share) < 0.1) & (len(weights) >= 8)
    totals = weights.sum(axis=1) / full.sum()
    sound = (totals > 1 / 5) & (totals < 3)
    # If no column is sound, they are factors or another weight's, as their total will show.
    return odd_multiples | (~sound & sound.any() & (len(weights) >= 4))


def _counts(weights: np.ndarray, full: np.ndarray, factors: np.ndarray) -> np.ndarray:
    terms = (c * (each / full - 1) ** 2 for each, c in zip(weights, factors, strict=True))
    return sum(terms, np.zeros(len(full)))


def _moving_students(sample: Sample, squares: np.ndarray, names: list[str]) -> np.ndarray:
    """Those whose weight the replicates change. Units taken with certainty may rightly not move."""
    students = sample.students
    if squares.max() < 1e-8:
        raise IrtsaeError(
            f"The replicate weights of {students.name} all equal the full-sample weight, so they "
            "give no variance. Check replicate_weights."
        )
    moving = squares > 0.1 * min(squares.mean(), 1)
    if (still := 1 - np.average(moving, weights=sample.weights)) > 0.1:
        problem = (
            f"No replicate of {students.name} changes the weights of {still:.0%} of the "
            "population, which then adds nothing to the variance."
        )
        alike = [name for kind in families(students.header) if {*names} & {*kind} for name in kind]
        used = {*names, students.column(sample.options.weight)}
        if missed := [name for name in alike if name not in used]:
            raise IrtsaeError(f"{problem} Add {listing(missed)} to replicate_weights.")
        warn(f"{problem} That is right if those students were all taken with certainty.")
    return moving


def _implied_factor(multiples: np.ndarray, squares: np.ndarray) -> float | None:
    """The factor that counts once the students whom one replicate moves most, if it moves any.

    In a delete-one jackknife this is (n − 1) / n, for the n units of the replicate's stratum.
    """
    moves = np.abs(multiples - 1).clip(max=1)
    return 1 / np.median(squares[moves > moves.max() / 2]) if moves.max() > 1e-4 else None


def _miscounted(
    sample: Sample, replicates: Replicates, counts: np.ndarray
) -> tuple[str, float, str] | None:
    """Whose `counts` are not near 1, what they are, and the remedy. Unmoved students have NaN.

    The whole sample is judged first, and then each area of enough units.
    """
    source, typical = sample.students.name, float(np.nanmedian(counts))
    if abs(np.sqrt(typical) - 1) > _TOLERANCE:
        remedy = "Check that the pattern matches all the replicates, and give that factor"
        return (
            source,
            typical,
            remedy + ("." if sample.options.fay is None else " in place of fay."),
        )
    by_area = pd.Series(counts).groupby(sample.area).mean()
    off = by_area[np.abs(np.sqrt(by_area) - 1) > _TOLERANCE]
    if len(off):  # finding the units is slow
        units = pd.Series(replicates.units(sample.weights)).groupby(sample.area).nunique()
        off = off[units[off.index] >= _ENOUGH_UNITS]
    if off.empty:
        return None
    whose = f"areas {listing(sample.labels[area] for area in off.index)} in {source}"
    remedy = "Run direct on those areas apart from the others, with their own factor."
    return whose, off.iloc[0], remedy
