"""The plots of spreads and shape, and their section of the report."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import irtsae
from irtsae import plots
from irtsae.inference.fit import Fit
from irtsae.models.integral.shapes import Shapes
from irtsae.models.layers.shape import average_shape
from irtsae.report import findings, reproduction
from irtsae.report.plots.model import shape_densities
from tests.helpers import short_fit
from tests.report.test_plots import points, render


@pytest.fixture(scope="module")
def skewed_fit():
    """Two areas with shapes of their own and one SD, whose draws are given a known skew."""
    truth = irtsae.simulate(students=500, areas=2, items=6, random_seed=1)
    with pytest.warns(irtsae.IrtsaeWarning, match="areas"):
        model = irtsae.JointModel(truth.assessment(), item_model="2pl", spread="common")
    idata = short_fit(model, 60).idata.copy(deep=True)
    idata["posterior"]["shape"].values[:] = [-0.2, 0, 0, 0]
    idata["posterior"]["shape_effect"].values[:] = 0
    return Fit(model, idata)


def test_each_sd_stands_over_its_areas_mean(small_fit, ax):
    assert plots.spreads(small_fit, prob=0.8, ax=ax) is ax
    table = small_fit.spreads(prob=0.8).assign(mean=small_fit.areas()["estimate"])
    table = table.sort_values("mean")
    lines = [s for c in ax.collections if hasattr(c, "get_segments") for s in c.get_segments()]
    lines.sort(key=lambda segment: segment[0, 0])
    assert_allclose(np.array(lines)[:, :, 1], table[["lower", "upper"]])
    assert_allclose(points(ax, "Sampled"), table.loc[table["n"] > 0, ["mean", "estimate"]])
    assert len(points(ax, "No sample")) == 4 and "80%" in ax.get_ylabel() and not ax.texts


def test_a_few_areas_are_named(rough_fit, odd_areas, ax):
    render(plots.spreads(rough_fit, only=odd_areas[2:3], ax=ax))  # mathtext would raise
    (name,) = ax.texts
    assert name.get_text().startswith(r"$\nosuch") and name.xy[0] == points(ax, "Sampled")[0, 0]


def test_the_shape_is_a_standard_density_within_its_band(small_fit, ax):
    plots.shape(small_fit, ax=ax)
    (x, fitted), (_, normal) = (line.get_data() for line in ax.lines)
    assert_allclose(normal, stats.norm.pdf(x))
    wide = np.linspace(-10, 10, 401)  # the plot leaves out the far tails
    whole = shape_densities(small_fit, wide)[0].mean(axis=0)
    assert_allclose([np.trapezoid(whole * wide**k, wide) for k in range(3)], [1, 0, 1], atol=1e-3)
    assert_allclose(fitted, np.interp(x, wide, whole))
    band = ax.collections[0].get_paths()[0]
    assert band.contains_points(np.c_[x, fitted][abs(x) < 2]).all()


def test_a_normal_fit_has_the_normal_alone(plain_fit, ax):
    (line,) = plots.shape(plain_fit, ax=ax).lines
    assert_allclose(line.get_ydata(), stats.norm.pdf(line.get_xdata()))
    assert not ax.collections and len(plots.spreads(plain_fit, ax=ax).collections) == 4
    with pytest.raises(irtsae.IrtsaeError, match="prob"):
        plots.shape(plain_fit, prob=95, ax=ax)


def test_a_known_skew_is_drawn_and_told(skewed_fit, ax):
    fitted, *own, _ = plots.shape(skewed_fit, ax=ax).lines
    assert len(own) == 2 and fitted.get_xdata()[fitted.get_ydata().argmax()] > 0.1
    moments = findings.shape_moments(skewed_fit)
    told = moments.skewness.estimate, moments.kurtosis.estimate
    shapes = Shapes.of(average_shape(np.array([-0.2, 0, 0, 0])), np.zeros(10**6, int))
    drawn = shapes.draw(10**6, np.random.default_rng(1))
    assert_allclose(told, [stats.skew(drawn), stats.kurtosis(drawn)], atol=0.04)
    assert moments.large_areas == 2 and findings.spread_trend(skewed_fit) is None


def test_the_section_holds_the_fits_numbers(small_report, small_fit, read_page):
    report = read_page(small_report)
    for area in small_fit.spreads().itertuples():
        scores = (f"{v:.1f}" for v in (area.estimate, area.se, area.lower, area.upper))
        assert [area.area, str(area.n), *scores] in report.rows
    text = report.text["spreads"]
    assert "its own residual SD" in text and "skewness" in text and "subgroups" not in report.text


def test_the_regression_of_the_sd_is_told_in_percent(rough_report, rough_fit, read_page):
    draws, text = rough_fit.draws.values, read_page(rough_report).text["spreads"]
    rise = np.expm1(draws["spread_beta"] / np.hypot(1, draws["spread_beta"] / 0.25)).mean()
    assert f"100 above the average, this SD changes by {rise:+z.0%} " in text
    assert "holds that change between -22% and +28%" in text
    assert f"varies by about {draws['spread_sd'].mean():.0%} " in text


def test_small_coefficients_keep_two_figures_of_their_error(small_report, small_fit, read_page):
    shown = [
        row[-4:]
        for row in read_page(small_report).rows
        if len(row) > 4 and row[0].startswith(("shape", "spread_"))
    ]
    table = small_fit.coefficients().query("parameter.str.match('shape|spread_')")
    assert len(table) == 6
    for cells, row in zip(shown[:6], table.itertuples(), strict=True):
        values = [row.estimate, row.se, row.lower, row.upper]
        assert_allclose(np.array(cells, float), values, atol=row.se / 19)


def test_the_words_follow_the_plain_model(plain_fit, read_page, tmp_path, no_pictures):
    report = read_page(irtsae.write_report(plain_fit, tmp_path / "r.html"))
    assert "one residual SD" in report.text["spreads"] and "to be normal" in report.text["spreads"]
    assert "skewness" not in report.text["spreads"] and "no unit" not in report.text["diagnostics"]
    assert "spread='common',\n    shape='normal'," in reproduction.script(plain_fit)
