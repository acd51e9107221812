import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import laplacian
from shapely import box

from irtsae import IrtsaeError, IrtsaeWarning
from irtsae.data.neighbour_graph import NeighbourGraph
from irtsae.data.neighbours import Areas, read_neighbours

AREAS = Areas(["01", "02", "03", "04"], "town", "towns.csv")
PAIRS = pd.DataFrame({"a": ["01", "02", "04"], "b": ["02", "03", "03"]})
CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)
LISTS = {"01": ["02"], "02": ["01", "03"], "03": ["02", "04"], "04": ["03"]}


def strip(codes, column="town"):
    cells = [box(k, 0, k + 1, 1) for k in range(len(codes))]
    return geopandas.GeoDataFrame({column: codes}, geometry=cells, crs="EPSG:3857")


def test_every_form_gives_the_same_graph(tmp_path):
    PAIRS.to_csv(tmp_path / "pairs.csv")  # with row names, as R writes them
    lines = (f"{area} {len(own)}\n{' '.join(own)}\n" for area, own in LISTS.items())
    (tmp_path / "map.gal").write_text("0 4 map town\n" + "".join(lines))
    strip(AREAS.labels, "CODE").to_file(tmp_path / "map.gpkg")
    strip(AREAS.labels).to_parquet(tmp_path / "map.parquet")
    both_ways = pd.concat([PAIRS, PAIRS.rename(columns={"a": "b", "b": "a"})])
    objects = [PAIRS, both_ways, PAIRS.to_numpy().tolist(), LISTS, libpysal.weights.W(LISTS)]
    for source in [*objects, strip(AREAS.labels).set_index("town"), *tmp_path.iterdir()]:
        assert_array_equal(read_neighbours(source, AREAS).weights.toarray(), CHAIN)


@pytest.mark.parametrize("table", [PAIRS, PAIRS.assign(weight=1)])
def test_a_file_with_no_header_does_not_lose_its_first_pair(table, tmp_path):
    table.to_csv(tmp_path / "pairs.csv", header=False, index=False)
    with pytest.raises(IrtsaeError, match="names the areas '01', '02'"):
        read_neighbours(tmp_path / "pairs.csv", AREAS)


def test_a_row_standardised_matrix_is_its_list_of_neighbours():
    rows = [(area, other, 1 / len(own)) for area, own in LISTS.items() for other in own]
    graph = read_neighbours(rows, AREAS)
    assert_array_equal(graph.symmetric.toarray(), CHAIN)
    assert_allclose(graph.row_standardised.toarray(), CHAIN / CHAIN.sum(axis=1, keepdims=True))


def test_islands_and_polygons_of_other_areas_are_named():
    with pytest.warns(IrtsaeWarning, match="'04' have no neighbour"):
        assert list(read_neighbours(PAIRS[:2], AREAS).islands) == [3]
    with pytest.warns(IrtsaeWarning, match="also has '05'"):
        assert_array_equal(
            read_neighbours(strip([*AREAS.labels, "05"]), AREAS).weights.toarray(), CHAIN
        )


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (PAIRS.replace("01", "1"), "perhaps '1' is '01'"),
        (strip(["1", "02", "03", "04"]), "perhaps '01' is '1'"),
        (PAIRS.assign(distance=3.0), "optionally one named 'weight'"),
        (PAIRS.assign(weight=[1, -2, 1]), "negative weights -2"),
        (PAIRS.assign(weight=0), "No two areas are neighbours"),
        (pd.concat([PAIRS.assign(weight=1), PAIRS[:1].assign(weight=2)]), "'01 and 02'"),
        (PAIRS.mask(PAIRS == "04"), "missing in data row 3"),
        (strip(AREAS.labels).set_geometry(strip(AREAS.labels).centroid), "'Point' geometries"),
        (strip(list("abcd"), "name"), "no column 'town'"),
        (3, "cannot be this int"),
    ],
)
def test_bad_neighbours_are_named(source, words):
    with pytest.raises(IrtsaeError, match=words):
        read_neighbours(source, AREAS)


@pytest.mark.parametrize("seed", range(5))
def test_the_field_is_the_scaled_pseudo_inverse_on_each_piece(seed):
    rng = np.random.default_rng(seed)
    pairs = np.unique(np.sort(rng.integers(40, size=(35, 2))), axis=0)
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    graph = NeighbourGraph.of(40, pairs, rng.uniform(0.5, 2, len(pairs)))
    found, expected = graph.field.covariance(np.arange(40)), np.eye(40)
    for own in (np.flatnonzero(graph.piece_index == k) for k in np.unique(graph.piece_index)):
        if len(own) > 1:
            inverse = np.linalg.pinv(laplacian(graph.weights.toarray()[own][:, own]), 1e-10)
            expected[np.ix_(own, own)] = inverse / np.exp(np.log(inverse.diagonal()).mean())
    assert_allclose(found, expected, atol=1e-9)
    field, precision = rng.normal(size=40), np.linalg.pinv(expected, 1e-10)
    mean, variance = graph.conditional(field)
    assert_allclose(1 / variance, precision.diagonal(), rtol=1e-6)
    assert_allclose(mean, field - precision @ field / precision.diagonal(), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*(have no neighbour|left off the map):irtsae.IrtsaeWarning")
def test_colombias_boundaries_give_its_list_of_neighbours(shared):
    folder = shared / "saber11_schools_2011_2013"
    labels = list(pd.read_csv(folder / "municipalities.csv")["municipality"].astype(str))
    areas = Areas(labels, "municipality", "municipalities.csv")
    drawn, listed = (
        read_neighbours(folder / name, areas)
        for name in ("boundaries.geojson.gz", "neighbours.csv")
    )
    assert (drawn.weights != listed.weights).nnz < 0.01 * listed.weights.nnz
