import gzip

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from shapely import box

import irtsae
from irtsae import IrtsaeError, IrtsaeWarning
from irtsae.data.files.tables import read_table
from irtsae.data.geography.boundaries import Areas, read_boundaries
from irtsae.data.geography.graph import NeighbourGraph
from irtsae.data.geography.neighbours import read_neighbours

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


@pytest.mark.parametrize(("width", "gap"), [(1e4, 1e-3), (1e4, 30.0), (0.1, 1e-8), (0.1, 2e-5)])
def test_slivers_are_bridged_in_metres_or_degrees_and_a_strait_is_not(width, gap):
    cells = [box(k * width, 0, (k + 1) * width - gap, width) for k in range(4)]
    shapes = strip(AREAS.labels).set_geometry(cells, crs=3116 if width > 1 else 4326)
    assert_array_equal(read_neighbours(shapes, AREAS).weights.toarray(), CHAIN)
    shapes.loc[3, "geometry"] = box(3.01 * width, 0, 4 * width, width)
    with pytest.warns(IrtsaeWarning, match="'04' have no neighbour"):
        read_neighbours(shapes, AREAS)


@pytest.mark.parametrize("codes", [[*AREAS.labels, "01"], [*AREAS.labels, "04"]])
def test_the_areas_own_region_tells_it_from_a_namesake(codes):
    shapes = strip(codes).assign(PROVINCE=["North"] * 4 + ["South"])
    table = read_table(pd.DataFrame({"town": AREAS.labels, "province": "North"}))
    kept = read_boundaries(shapes, AREAS._replace(table=table), "Maps")[0]
    assert list(kept) == list(shapes.geometry[:4])


@pytest.mark.parametrize(
    "shapes",
    [strip([*AREAS.labels, "01"]), strip([*AREAS.labels, "03"]).assign(province=list("NNNNS"))],
)
def test_a_namesake_that_nothing_settles_is_refused_until_its_rows_are_joined(shapes):
    with pytest.raises(IrtsaeError, match=r"of '0[13]' lie in separate places"):
        read_neighbours(shapes, AREAS)
    assert read_neighbours(shapes.dissolve("town"), AREAS).weights.nnz >= CHAIN.sum()


def test_an_area_may_have_rows_for_islands_halves_and_exclaves():
    shapes = strip(["01", "01", "02", "03", "04", "02"]).assign(part=range(6))
    shapes.loc[5, "geometry"] = box(9, 9, 10, 10)
    for source in (shapes, strip([*AREAS.labels, "03"])):
        assert_array_equal(read_neighbours(source, AREAS).weights.toarray(), CHAIN)


@pytest.mark.parametrize("weights", [CHAIN, CHAIN > 0, CHAIN / CHAIN.sum(axis=1, keepdims=True)])
def test_a_labelled_matrix_may_be_in_any_order(weights, tmp_path):
    frame = pd.DataFrame(weights, AREAS.labels, AREAS.labels)
    shuffled, alike = frame.iloc[[2, 0, 3, 1], [1, 3, 2, 0]], frame.iloc[[2, 0, 3, 1], [2, 0, 3, 1]]
    shuffled.to_csv(tmp_path / "both.csv")
    alike.to_csv(tmp_path / "columns.csv", index=False)
    alike.add_prefix("X").to_csv(tmp_path / "from_r.csv")
    for source in (shuffled, shuffled.rename_axis("town"), *tmp_path.iterdir()):
        assert_array_equal(read_neighbours(source, AREAS).symmetric.toarray(), CHAIN)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_matrix, pd.DataFrame])
def test_a_matrix_without_labels_needs_a_clear_order(form):
    graph = read_neighbours(form(CHAIN), AREAS)
    assert_array_equal(graph.weights.toarray(), CHAIN)
    for areas in (AREAS._replace(in_given_order=False), AREAS._replace(labels=AREAS.labels[::-1])):
        with pytest.raises(IrtsaeError, match="its order is unclear"):
            read_neighbours(form(CHAIN), areas)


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
        (np.eye(5, k=1), "is 5 by 5, and towns.csv has 4"),
        (laplacian(CHAIN), "has the cells -1"),
        (np.abs(np.subtract.outer(range(4), range(4))), "may hold distances"),
        (pd.DataFrame(CHAIN[::-1][[1, 0, 2, 3]], columns=AREAS.labels), "one side only"),
        (pd.DataFrame(CHAIN, *[["1", "02", "03", "04"]] * 2), "perhaps '1' is '01'"),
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
    with gzip.open(folder / "boundaries.geojson.gz") as file:
        in_parts = geopandas.read_file(file.read()).explode()
    assert (read_neighbours(in_parts, areas).weights != drawn.weights).nnz == 0


def test_both_models_take_a_matrix():
    students = irtsae.simulate(students=200, areas=8, items=6, random_seed=1).students
    students, chain = students.sort_values("area"), np.eye(8, k=1) + np.eye(8, k=-1)
    model = irtsae.JointModel(irtsae.Assessment(students, "M*", "area"), neighbours=chain)
    assert_array_equal(model.specification.design.structure.neighbours.weights.toarray(), chain)
    with pytest.raises(IrtsaeError, match="its order is unclear"):
        irtsae.JointModel(irtsae.Assessment(students[::-1], "M*", "area"), neighbours=chain)
    estimates = [480.0, 470, 505, 490, 520, 500, 535, 515]
    table = pd.DataFrame({"area": range(8), "estimate": estimates, "variance": 50.0})
    by_matrix, by_pairs = (
        irtsae.fay_herriot(table, neighbours=source).table["eblup"]
        for source in (sparse.csr_array(chain), np.argwhere(chain))
    )
    assert_allclose(by_matrix, by_pairs)
