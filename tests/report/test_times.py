"""Trends, changes and maps, alone and in the report."""

import geopandas
import numpy as np
import pytest
from numpy.testing import assert_allclose
from shapely import box

import irtsae
from irtsae import plots
from irtsae.report.plots.maps import Map
from irtsae.report.tables import Tables

SHAPES = geopandas.GeoDataFrame(
    {"CODE": range(64)}, geometry=[box(k % 8, k // 8, k % 8 + 1, k // 8 + 1) for k in range(64)]
)


def test_trends_draw_each_areas_means(layered_fit, ax):
    table = layered_fit.areas(max_se=99)
    plots.trends(layered_fit, only=[3, 5], ax=ax)
    expected = [
        layered_fit.aggregate()["estimate"],
        table["estimate"][9:12],
        table["estimate"][15:18],
    ]
    assert_allclose([line.get_ydata() for line in ax.lines], expected)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2010", "2011", "2012"]


def test_changes_are_drawn_in_order(layered_fit, ax):
    plots.changes(layered_fit, 2011, ax=ax)
    own = layered_fit.changes().query("from_time == '2011'")["estimate"]
    line = next(line for line in ax.lines if line.get_gid() == "All")
    assert_allclose(line.get_ydata(), np.sort(own)[::-1])
    with pytest.raises(irtsae.IrtsaeError, match="must come before"):
        plots.changes(layered_fit, 2012, 2010, ax=ax)


def test_a_map_shows_one_time(layered_fit, ax):
    plots.area_map(layered_fit, SHAPES, time=2011, ax=ax)
    own = layered_fit.areas(max_se=99).query("year == 2011")["estimate"]
    assert_allclose(ax.figure.axes[-1].get_ylim(), own.agg(["min", "max"]))


def test_the_reports_charts_take_the_last_time_alone(layered_fit):
    table = layered_fit.areas(max_se=99)
    drawn = Tables(layered_fit, last_time=True).charted(table)
    assert list(drawn["area"]) == layered_fit.model.data.site_labels
    assert_allclose(drawn["estimate"], table.query("year == 2012")["estimate"])


def test_the_reports_map_leaves_out_the_rest_of_the_country(layered_fit):
    country = SHAPES.copy()
    country.loc[64] = 99, box(50, 50, 90, 90)
    assert list(Map.of(country, layered_fit.model.data).shapes.total_bounds) == [0, 0, 8, 8]


@pytest.mark.slow
def test_the_report_has_maps_regions_and_changes(layered_fit, tmp_path):
    path = irtsae.write_report(layered_fit, tmp_path / "r.html", boundaries=SHAPES[1:], cuts=[500])
    text = path.read_text(encoding="utf-8")
    change = layered_fit.changes(whole=True)["estimate"][1]
    for words in (
        f"From 2010 to 2012 the overall mean changed by {change:+.1f}", "Estimate in 2012",
        "mean in 2012</h2>", "SDs of scores in 2012", "Shares at each level in 2012",
        "Change since 2010", 'id="regions"', "Item drift", "Spatial autocorrelation",
        "These areas have no boundary: &#39;0&#39;",
    ):  # fmt: skip
        assert words in text
    assert "could not run" not in text
