"""Scores of students outside the fit: each one's posterior of ability, on a grid.

    p(θ | y) ∝ Σ_k prior_k(θ) p(y | θ, items_k)

The sum runs over draws k of the fit, so a draw counts by how well it explains the student. Students
are scored apart from each other, and do not change the fit. With one draw and a normal prior the
mean is the usual EAP estimate (Bock and Mislevy, 1982).
"""

from collections.abc import Iterator, Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import CubicSpline

from irtsae.data.assessment import Assessment
from irtsae.data.files.tables import Source
from irtsae.data.screening.declarations import Listed
from irtsae.errors import IrtsaeError
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.summaries import tails
from irtsae.inference.prediction.new_students import NewStudents, read_new_students
from irtsae.inference.prediction.student_priors import StudentPriors, prior_names
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Likelihood, Population
from irtsae.models.integral.shapes import Shapes
from irtsae.models.items.curves import probability_table
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.items.variables import item_values
from irtsae.models.specification import Specification

_MOST_DRAWS = 200
_CHUNK = 1000  # students at a time
_REACH = 7  # prior SDs
_FINER = 12  # steps between two nodes, for quantiles
_FLOOR = -80.0  # of log-densities below their peak; single precision is slow under it


def score_table(
    spec: Specification,
    draws: Draws,
    source: Source | Assessment,
    areas: Source | None,
    prob: float,
    n_values: int,
    rng: np.random.Generator,
    real_values: Listed = None,
) -> pd.DataFrame:
    """What `Fit.score` returns, with `n_values` plausible values."""
    if spec.layers.subscales:
        raise IrtsaeError(
            "A fit with subscales cannot score new students. Add them to the data and fit again, "
            "or fit one subscale with item_table=fit.items() and score them with that."
        )
    ends, (origin, unit) = np.array(tails(prob)), spec.scale
    if not (isinstance(n_values, Integral) and 0 <= n_values <= len(draws)):
        raise IrtsaeError(f"plausible_values is {n_values!r}. Ask for 0 to {len(draws):,}.")
    new, summaries = read_new_students(spec, source, areas, real_values), []
    for nodes, masses in _posteriors(spec, draws, draws.spread(min(_MOST_DRAWS, len(draws))), new):
        mean = masses @ nodes
        variance = (masses * (nodes - mean[:, None]) ** 2).sum(axis=1)
        summaries.append(np.column_stack([mean, variance, _quantiles(nodes, masses, ends)]))
    mean, variance, lower, upper = np.vstack(summaries).T
    columns = {
        "answered": (new.responses >= 0).sum(axis=1),
        "estimate": origin + unit * mean,
        "mse": unit**2 * variance,
        "lower": origin + unit * lower,
        "upper": origin + unit * upper,
        "se": unit * np.sqrt(variance),
        "prior": prior_names(spec, new.places),
    }
    # Each set of plausible values inverts the posteriors of one draw at uniform probabilities.
    for number, position in enumerate(draws.spread(n_values)[:, None], 1):
        values = [
            _quantiles(nodes, masses, rng.random((len(masses), 1)))
            for nodes, masses in _posteriors(spec, draws, position, new)
        ]
        columns[f"pv{number}"] = origin + unit * np.vstack(values)[:, 0]
    return new.labels.join(pd.DataFrame(columns))


def _posteriors(
    spec: Specification, draws: Draws, positions: np.ndarray, new: NewStudents
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Given the draws at `positions`, some students at a time: nodes, and their masses on them."""
    priors = StudentPriors(spec, {name: x[positions] for name, x in draws.values.items()}, new)
    values = [item_values(spec.items, draws[k]) for k in positions]
    for start in range(0, len(new.responses), _CHUNK):
        rows = np.arange(start, min(start + _CHUNK, len(new.responses)))
        responses, (means, sds), shapes = new.responses[rows], priors.of(rows), priors.shapes(rows)
        nodes = _grid(Likelihood(responses, spec.items), values, means, sds, shapes[0]).nodes
        yield nodes, _masses(responses, spec.items, nodes, values, means, sds, shapes)


def _grid(
    likelihood: Likelihood,
    values: Sequence[ItemParameters],
    means: np.ndarray,
    sds: np.ndarray,
    shapes: Shapes,
) -> Grid:
    """Wide enough for every prior, and finer than the average items need, as draws vary."""
    average = ItemParameters(*(np.mean(draws, axis=0) for draws in zip(*values, strict=True)))
    grid = likelihood.generous_grid(Population(average, means, float(sds.min()), shapes))
    mean, reach = means.mean(axis=0), _REACH * np.sqrt(means.var(axis=0) + (sds**2).mean(axis=0))
    low, high = min(grid.low, (mean - reach).min()), max(grid.high, (mean + reach).max())
    return Grid.covering(low, high, grid.spacing / 1.3)


def _masses(
    responses: np.ndarray,
    items: ItemSet,
    nodes: np.ndarray,
    values: Sequence[ItemParameters],
    means: np.ndarray,
    sds: np.ndarray,
    shapes: Sequence[Shapes],
) -> np.ndarray:
    """The sum above, normalised: students by nodes.

    The items' `values` and the priors' `means`, `sds` and `shapes` have one entry for each draw.
    Terms are added relative to each student's highest so far (a running log-sum-exp), so only one
    draw's are ever held.
    """
    students, given = np.nonzero(responses >= 0)
    cells = items.cell_of[given, responses[students, given]]
    size = len(responses), items.cell_of.max() + 1
    answers = sparse.csr_array((np.ones(len(cells), np.float32), (students, cells)), size)
    density = np.zeros((len(responses), len(nodes)), np.float32)
    peak = np.full((len(responses), 1), -np.inf, np.float32)
    theta, means, sds = (x.astype(np.float32) for x in (nodes, means[..., None], sds[..., None]))
    for parameters, shape, mean, sd in zip(values, shapes, means, sds, strict=True):
        table = np.log(np.maximum(probability_table(items, parameters, nodes), 1e-300))
        logs = answers @ table.astype(np.float32)
        logs += shape.log_density((theta - mean) / sd) - np.log(sd)
        highest = np.maximum(peak, logs.max(axis=1, keepdims=True))
        density *= np.exp(np.maximum(peak - highest, _FLOOR))
        density += np.exp(np.maximum(logs - highest, _FLOOR))
        peak = highest
    return density / density.sum(axis=1, keepdims=True, dtype=float)


def _quantiles(nodes: np.ndarray, masses: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Students by `probabilities`, which are the same for all, or one row for each.

    The log-density is smooth, so a cubic spline carries it to a finer grid. There the distribution
    function is summed by the midpoint rule, and inverted linearly.
    """
    edges, step = np.linspace(nodes[0], nodes[-1], _FINER * len(nodes), retstep=True)
    spline = CubicSpline(nodes, np.log(masses), axis=1)
    below = np.cumulative_sum(np.exp(spline(edges[:-1] + step / 2)), axis=1, include_initial=True)
    targets = probabilities * below[:, -1:]
    k = (below[:, None, 1:-1] < targets[..., None]).sum(axis=2)
    left, right = np.take_along_axis(below, k, 1), np.take_along_axis(below, k + 1, 1)
    return edges[k] + step * (targets - left) / (right - left)
