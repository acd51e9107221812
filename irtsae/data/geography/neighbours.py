"""Neighbours from a table of pairs, a matrix, lists, a .gal file or boundaries.

Every form is first turned into weighted pairs of labels. `read_neighbours` then matches those to
the areas, checks them and builds the graph, in the same way for all.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import sparse

from irtsae.data.files.formats import is_frame
from irtsae.data.files.labels import Labels, as_label, fold, match_labels, sort_labels
from irtsae.data.files.tables import ReadOptions, Source, Table, read_table
from irtsae.data.geography.boundaries import (
    Areas,
    are_boundaries,
    maps_package,
    read_boundaries,
    touching_graph,
)
from irtsae.data.geography.graph import NeighbourGraph
from irtsae.data.screening import NONE_LISTED, RealValues, checked_numbers
from irtsae.errors import IrtsaeError, listing, warn

# Also a GeoDataFrame, a list of pairs, lists of neighbours by area, or weights from libpysal.
type Neighbours = (
    Source
    | Sequence[Sequence[object]]
    | Mapping[Any, Sequence[object]]
    | np.ndarray
    | sparse.sparray
    | sparse.spmatrix
)

_FORMS = "a table of pairs of areas, an adjacency matrix, a .gal file, or boundaries"
_WIDEST_PAIRS = 3  # columns of a table of pairs: two areas and a weight


# A source's name, and the first label, the second label and the weight of each of its pairs. A
# label with no neighbour is paired with itself at the weight 0, so that it is checked as well.
type _Pairs = tuple[str, Labels, Labels, np.ndarray]


def read_neighbours(
    source: Neighbours, areas: Areas, real: RealValues = NONE_LISTED, **options: Unpack[ReadOptions]
) -> NeighbourGraph:
    """The graph among `areas`. Any other label is an error, and an area in no pair is an island."""
    name, first, second, weights = _read_pairs(source, areas, real, options)
    labels = np.array(areas.labels, dtype=object)
    ends = match_labels([*first, *second], labels, what="area", source=name, target=areas.source)
    pairs = pd.DataFrame({"a": ends[: len(first)], "b": ends[len(first) :], "weight": weights})
    if len(loops := pairs.query("weight > 0 and a == b")["a"].unique()):
        warn(
            f"In {name}, {listing(labels[loops])} are their own neighbours. "
            "Those pairs are not used."
        )
    pairs = pairs.query("weight > 0 and a != b").drop_duplicates().set_index("weight")
    if len(repeated := labels[pairs[pairs.duplicated()]]):
        raise IrtsaeError(
            f"{name} gives different weights to the same pairs: "
            f"{listing(map(' and '.join, repeated))}. Keep one each."
        )
    if pairs.empty:
        raise IrtsaeError(
            f"No two areas are neighbours in {name}. Give {_FORMS} whose polygons touch."
        )
    graph = NeighbourGraph.of(len(labels), pairs.to_numpy(), pairs.index.to_numpy())
    if len(graph.islands):
        warn(
            f"The areas {listing(labels[graph.islands])} have no neighbour in {name}. As islands "
            "they have effects of their own, and borrow from no one nearby. To link one to the "
            "mainland, add a pair."
        )
    return graph


def _read_pairs(source: Any, areas: Areas, real: RealValues, options: ReadOptions) -> _Pairs:
    """Tell the form of `source`, and read it."""
    is_file = isinstance(source, str | os.PathLike)
    if are_boundaries(source):
        return _from_boundaries(source, areas)
    if is_file and Path(source).suffix.lower() == ".gal":
        return _from_gal(Path(source).expanduser())
    if is_file or isinstance(source, Table) or is_frame(source):
        table = read_table(source, role="neighbours", **options)
        if pairs := _from_square_table(table, getattr(source, "axes", [None])[0], areas):
            return pairs
        if not is_frame(source) and set(header := list(table.frame)[:2]) <= set(areas.labels):
            raise IrtsaeError(
                f"The first line of {table.name} names the areas {listing(header)}, so that pair "
                "would be lost as the header. Put a line of column names above it, such as "
                "'from,to'."
            )
        return _from_table(table, real)
    if sparse.issparse(source):
        return _from_matrix(source, [], [], areas)
    lists = source if isinstance(source, Mapping) else getattr(source, "neighbors", None)
    if isinstance(lists, Mapping) and all(
        np.ndim(x) == 1 or isinstance(x, set) for x in lists.values()
    ):
        return _from_lists("the neighbours", lists, getattr(source, "weights", None))
    cells = np.array(source, dtype=object)
    n_rows, width = cells.shape if cells.ndim == 2 else (0, 1)
    # Two or three pairs are square too, but a matrix has the areas' size and an empty diagonal.
    if n_rows == width and (
        width > _WIDEST_PAIRS or (width == len(areas.labels) and not cells.diagonal().any())
    ):
        numbers = pd.DataFrame(cells).apply(pd.to_numeric, errors="coerce").to_numpy(float)
        return _from_matrix(numbers, [], [], areas)
    if n_rows and width in (2, 3):
        frame = pd.DataFrame(list(source), columns=["from", "to", "weight"][:width])
        return _from_table(read_table(frame, role="neighbours"), real)
    raise IrtsaeError(f"neighbours cannot be this {type(source).__name__}. Give {_FORMS}.")


def _from_table(table: Table, real: RealValues) -> _Pairs:
    """A row for each pair: two columns of labels, and perhaps a weight."""
    columns = [name for name in table.frame if not name.startswith("Unnamed: ")]  # R's row names
    weight = next(
        (name for name in columns if fold(name) in ("weight", "weights", "w", "wt")), None
    )
    ends = [name for name in columns if name != weight]
    if len(ends) != 2:
        raise IrtsaeError(
            f"{table.name} has the columns {listing(columns)}. Neighbours take one row for each "
            "pair: two columns of area labels, and optionally one named 'weight', which is larger "
            "for closer areas. Remove any others. Or give a square matrix, under a line of the "
            "areas' labels."
        )
    weights = checked_numbers(table, weight, "size", real) if weight else np.ones(len(table.frame))
    if (weights < 0).any():
        raise IrtsaeError(
            f"Column {weight!r} of {table.name} has the negative weights "
            f"{listing(np.unique(weights[weights < 0]))}. Correct them, or remove those pairs."
        )
    return table.name, table.labels(ends[0]), table.labels(ends[1]), weights


def _from_square_table(table: Table, index: pd.Index | None, areas: Areas) -> _Pairs | None:
    """An adjacency matrix, or None for a table of pairs.

    The rows' labels may be in a first column, or in the `index` of the frame that it came from.
    """
    names = list(table.frame)
    size = len(table.frame)
    known = set(areas.labels)
    columns = [as_label(name) for name in names[-size:]]
    narrow = sum(not name.startswith("Unnamed: ") for name in names) <= _WIDEST_PAIRS
    if len(names) - size not in (0, 1) or (narrow and set(columns) != known):
        return None
    rows = []
    if len(names) > size:
        rows = list(table.labels(names[0]))
    elif index is not None and not index.equals(pd.RangeIndex(size)):
        rows = [as_label(label) for label in index]
    # A side has no labels if it is only numbered. R also writes the label 5001 as X5001.
    if set(columns) <= known:
        rows = [] if _are_numbered(rows) and not set(rows) <= known else rows
    elif _are_numbered(columns):
        rows = [] if _are_numbered(rows) else rows
        columns = []
    elif rows and not known & set(columns):
        columns = []
    weights = np.column_stack([table.numbers(name) for name in names[-size:]])
    return _from_matrix(weights, rows, columns, areas, table.name)


def _are_numbered(labels: list[str]) -> bool:
    """Whether these count from 0 or 1, as R and pandas do for a matrix that has no labels."""
    numbers = [label.lstrip("VX") for label in labels]
    return any(numbers == [str(k + start) for k in range(len(numbers))] for start in (0, 1))


def _from_matrix(
    values: Any,
    rows: list[str],
    columns: list[str],
    areas: Areas,
    source: str = "the matrix of neighbours",
) -> _Pairs:
    """A side with no labels takes those of the other side, or else the areas' order."""
    weights = sparse.coo_array(values, dtype=float)
    linked = (weights > 0).astype(int)
    size = len(areas.labels)
    if (unusable := ~np.isfinite(weights.data) | (weights.data < 0)).any():
        raise IrtsaeError(
            f"{source} has the cells {listing(np.unique(weights.data[unusable]))}. Give 0 for "
            "areas that are not neighbours, and a positive weight for those that are."
        )
    if size > _WIDEST_PAIRS and linked.sum() - linked.trace() >= size * (size - 1):
        raise IrtsaeError(
            f"In {source} every area is a neighbour of every other, so it may hold distances. Give "
            "0 for areas that are not neighbours or, if these are weights, a table of pairs."
        )
    remedy = "Label its rows and columns, as in pd.DataFrame(matrix, index=labels, columns=labels)."
    if bool(rows) != bool(columns) and (linked != linked.T).nnz:
        raise IrtsaeError(
            f"{source} has labels on one side only, and is not symmetric, so the other side "
            f"may be in another order. {remedy}"
        )
    if not (rows or columns):
        if weights.shape != (size, size):
            raise IrtsaeError(
                f"{source} is {weights.shape[0]:,} by {weights.shape[1]:,}, and {areas.source} has "
                f"{size:,} areas. {remedy}"
            )
        rows = sort_labels(areas.labels)
        if not areas.in_given_order or list(areas.labels) != rows:
            raise IrtsaeError(
                f"{source} has no labels, and its order is unclear: it could follow "
                f"{areas.source}, or the sorted labels ({listing(rows, 3)}). {remedy}"
            )
    first, second = np.array([rows or columns, columns or rows], dtype=object)
    return (
        source,
        [*first[weights.row], *first, *second],
        [*second[weights.col], *first, *second],
        np.pad(weights.data, (0, 2 * len(first))),
    )


def _from_lists(name: str, lists: Mapping[Any, Any], weights: Mapping[Any, Any] | None) -> _Pairs:
    """Each area's neighbours, and perhaps their weights, as libpysal holds them."""
    first = [as_label(area) for area in lists for _ in [area, *lists[area]]]
    second = [as_label(other) for area in lists for other in [area, *lists[area]]]
    weights = weights or {area: [1] * len(lists[area]) for area in lists}
    return name, first, second, np.array([w for area in lists for w in [0, *weights[area]]], float)


def _from_gal(file: Path) -> _Pairs:
    libpysal = maps_package("libpysal", "Files of type .gal")
    if not file.is_file():
        raise IrtsaeError(f"The file {file} does not exist. Check the path.")
    try:
        with closing(libpysal.io.open(str(file), "r", "gal")) as reader, warnings.catch_warnings():
            # `read_neighbours` names the islands itself.
            warnings.filterwarnings("ignore", "The weights matrix is not fully connected")
            return _from_lists(file.name, reader.read().neighbors, None)
    except (ValueError, KeyError, IndexError, StopIteration, TypeError) as error:
        raise IrtsaeError(
            f"Cannot read {file} as a .gal file ({error}). It starts with the number of areas. "
            "Each area then has a line with its label and count of neighbours, and one with their "
            "labels."
        ) from error


def _from_boundaries(source: object, areas: Areas) -> _Pairs:
    """Areas whose polygons touch."""
    shapes, codes, name = read_boundaries(source, areas, "Neighbours from boundaries")
    if others := set(shapes.geom_type) - {"Polygon", "MultiPolygon"}:
        raise IrtsaeError(
            f"{name} holds {listing(sorted(others))} geometries, which have no borders. "
            "Give polygons, or a table of pairs."
        )
    if strays := sort_labels(set(codes) - set(areas.labels)):
        # Strays on both sides are one area spelled in two ways, or a map of another date.
        match_labels(
            areas.labels, sort_labels(codes), what="area", source=areas.source, target=name
        )
        warn(
            f"{name} also has {listing(strays)}, which are not in {areas.source} and are left off "
            "the map. To keep the links that pass through them, list them as areas with no sample."
        )
    pairs, weights = touching_graph(shapes, codes, areas.labels).pairs()
    first, second = np.array(areas.labels, dtype=object)[pairs.T]
    return name, first, second, weights
