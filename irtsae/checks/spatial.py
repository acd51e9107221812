"""Whether neighbouring areas are more alike than the model has them."""

import numpy as np
import pandas as pd

from irtsae.checks.areas import eblup_of
from irtsae.checks.result import LEVEL, Check, TooFewError, require_fit
from irtsae.compare.comparison import Comparison
from irtsae.data.neighbour_graph import NeighbourGraph
from irtsae.data.neighbours import Neighbours
from irtsae.errors import IrtsaeError
from irtsae.inference.fit import Fit
from irtsae.models.structure import site_graph

_PERMUTATIONS, _LEAST_PAIRS = 999, 5


def spatial_autocorrelation(
    fit: Fit,
    neighbours: Neighbours | None = None,
    comparison: Comparison | None = None,
    *,
    random_seed: int | None = None,
) -> Check:
    """Test the areas' residuals for positive spatial autocorrelation, by Moran's I.

    The residuals are those of `area_layer`, summed over any times. They are judged against
    permutations among the sampled areas.

    Parameters
    ----------
    neighbours
        As in `irtsae.JointModel`. By default the model's own.
    comparison
        The result of `irtsae.compare_with_eblup` for this fit. By default it is computed.

    Returns
    -------
    Check
        Its table has one row: ``areas, pairs, morans_i, expected, p_value, flagged``.
    """
    require_fit(fit, "spatial_autocorrelation")
    data, modelled = fit.model.data, fit.model.specification.design.structure.neighbours
    if (graph := modelled if neighbours is None else site_graph(data, neighbours)) is None:
        raise IrtsaeError(
            "This fit has no neighbours. Give spatial_autocorrelation pairs of areas, a .gal file "
            "or boundaries."
        )
    return moran_check(fit, graph, comparison, random_seed)


def moran_check(
    fit: Fit, graph: NeighbourGraph, comparison: Comparison | None, random_seed: int | None = None
) -> Check:
    data, modelled = fit.model.data, fit.model.specification.layers.space is not None
    residuals = eblup_of(fit, comparison).table["residual"].to_numpy().reshape(data.n_sites, -1)
    counts = (~np.isnan(residuals)).sum(axis=1)
    seen = np.flatnonzero(counts)
    z, weights = (
        np.nansum(residuals[seen], axis=1) / np.sqrt(counts[seen]),
        graph.symmetric[seen][:, seen],
    )
    if (pairs := weights.nnz // 2) < _LEAST_PAIRS:
        raise TooFewError(f"Only {pairs} pair(s) of sampled areas are neighbours, too few to test.")
    z, rng = z - z.mean(), fit.draws.generator(random_seed)
    orders = (z, *(rng.permutation(z) for _ in range(_PERMUTATIONS)))
    morans = np.array([v @ (weights @ v) for v in orders]) * len(z) / weights.sum() / (z @ z)
    p_value = (morans >= morans[0]).mean()
    row = {"areas": len(z), "pairs": pairs, "morans_i": morans[0], "expected": -1 / (len(z) - 1)}
    table = pd.DataFrame([row | {"p_value": p_value, "flagged": p_value <= LEVEL}])
    found = (
        f"Moran's I is {morans[0]:.2f} over {pairs:,} pairs of sampled areas (p = {p_value:.2g})"
    )
    if p_value > LEVEL:
        beyond = "the model has them" if modelled else "chance, so neighbours= would add little"
        return Check(
            "Spatial autocorrelation",
            True,
            f"Neighbours are no more alike than {beyond}: {found}.",
            table,
        )
    remedy = (
        "Check that the model's neighbours are these, or add a covariate or regions that follow "
        "the map."
        if modelled
        else "Give them to the model with neighbours= (--neighbours), so that areas borrow."
    )
    return Check(
        "Spatial autocorrelation", False, f"Neighbours are alike: {found}. {remedy}", table
    )
