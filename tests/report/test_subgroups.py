"""The plots of subgroups and gaps, and their section of the report."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import irtsae
from irtsae import plots
from irtsae.drawing import estimates, style
from irtsae.errors import warn
from irtsae.report import reproduction
from irtsae.report.tables import TABLES
from tests.helpers import short_fit
from tests.report.test_plots import names, points, render


def marks(ax, subgroup):
    """Each area's estimate, the ends of its interval and whether its mark is hollow."""
    (at,) = [k for k, c in enumerate(ax.collections) if c.get_gid() == subgroup]
    (x, y), ends = points(ax, subgroup).T, np.array(ax.collections[at - 1].get_segments())
    assert_allclose(ends[:, 0, 1], y)
    hollow = (ax.collections[at].get_facecolors() == 1).all(axis=1)
    columns = {"estimate": x, "lower": ends[:, 0, 0], "upper": ends[:, 1, 0], "hollow": hollow}
    return pd.DataFrame(columns, index=np.array(names(ax))[y.round().astype(int)])


def assert_drawn(ax, table):
    for subgroup, rows in table.dropna(subset="estimate").groupby("subgroup"):
        drawn, columns = marks(ax, subgroup), ["estimate", "lower", "upper"]
        assert list(drawn.index) == list(rows["area"])
        assert_allclose(drawn[columns], rows[columns])


@pytest.fixture(scope="module")
def means(divided_fit):
    return divided_fit.subgroups(prob=0.8, max_se=1000)


def test_each_subgroup_sits_in_its_areas_row(divided_fit, means, ax):
    assert plots.subgroups(divided_fit, "band", prob=0.8, min_cell=1, ax=ax) is ax
    render(ax)  # mathtext would raise on one of the labels
    assert_drawn(ax, table := means.query("variable == 'band'"))
    areas = divided_fit.areas(max_se=1000).set_index("area")
    assert areas.loc[names(ax), "estimate"].is_monotonic_decreasing
    town = marks(ax, "town")
    assert "no town" not in town.index and "no town" in names(ax)
    assert set(town.index[town["hollow"]]) == {"town unsampled", *areas.index[areas["n"] == 0]}
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert set(legend) == {*table["subgroup"], "No sample", "Imprecise"}
    assert legend[-3:-1] == ["(missing)", "No sample"] and "80%" in ax.get_xlabel()


def test_gaps_have_a_line_at_zero_and_the_colours_of_their_subgroups(divided_fit):
    first, second = Figure().subplots(2)
    plots.gaps(divided_fit, "band", prob=0.8, min_cell=1, ax=first)
    render(first)
    assert_drawn(first, divided_fit.gaps(prob=0.8).query("variable == 'band'"))
    assert list(first.lines[-1].get_xdata()) == [0, 0] and marks(first, "town")["hollow"].sum() == 2
    plots.subgroups(divided_fit, "band", ax=second)
    one, two = (next(c for c in ax.collections if c.get_gid() == "town") for ax in (first, second))
    assert_allclose(one.get_edgecolors(), two.get_edgecolors())


def test_the_first_variable_is_the_default_and_only_picks_areas(divided_fit):
    first, second = Figure().subplots(2)
    plots.subgroups(divided_fit, only="no town", ax=first)
    assert first.get_legend().get_title().get_text() == "female" and names(first) == ["no town"]
    render(plots.gaps(divided_fit, "BAND", only="no town", ax=second))
    assert len(points(second, "town")) == 0


@pytest.mark.parametrize("limit", [(style, "MOST_NAMED", 6), (estimates, "_MOST_INTERVALS", 13)])
def test_many_intervals_go_by_rank_within_each_subgroup(divided_fit, means, monkeypatch, limit):
    monkeypatch.setattr(*limit)
    first, second = Figure().subplots(2)
    plots.subgroups(divided_fit, "band", prob=0.8, min_cell=1, ax=first)
    table = means.query("variable == 'band'").dropna(subset="estimate")
    assert sum(len(lines.get_segments()) for lines in first.collections) == len(table)
    lines = {line.get_gid(): line.get_data() for line in first.lines}
    for tick in first.get_xticklabels():
        x, y = lines[tick.get_text()]
        assert x.mean() == pytest.approx(tick.get_position()[0])
        expected = table.loc[table["subgroup"] == tick.get_text(), "estimate"]
        assert_allclose(y, expected.sort_values(ascending=False))
    assert len(first.get_xticklabels()) == 4
    plots.gaps(divided_fit, "band", min_cell=1, ax=second)
    assert list(second.lines[-1].get_ydata()) == [0, 0]
    render(first)


def test_wrong_arguments_are_explained(divided_fit, small_fit, ax):
    for plot in (plots.subgroups, plots.gaps):
        with pytest.raises(irtsae.IrtsaeError, match="no subgroups"):
            plot(small_fit, ax=ax)
        with pytest.raises(irtsae.IrtsaeError, match=r"'sex'.*'female'.*'band'"):
            plot(divided_fit, "sex", ax=ax)
        with pytest.raises(irtsae.IrtsaeError, match="Expected a fit"):
            plot(pd.DataFrame(), ax=ax)


def test_the_section_holds_the_fits_numbers(divided_report, divided_fit, read_page):
    def scores(row):
        values = (row.estimate, row.se, row.lower, row.upper)
        return ["–" if np.isnan(value) else f"{value:z.1f}" for value in values]

    report = read_page(divided_report)
    starts, gaps = [row[:8] for row in report.rows], divided_fit.gaps()
    for row in divided_fit.subgroups(max_se=1000).itertuples():
        assert [row.area, row.subgroup, str(row.n), f"{row.share:.2f}", *scores(row)] in starts
    for row in gaps.itertuples():
        assert [row.area, row.subgroup, row.reference, *scores(row)] in [r[:7] for r in starts]
    shares = divided_fit.levels([400, 550], subgroups=True)
    shares = shares.query("area == 'town unsampled' and subgroup == 'town'")
    cells = [f"{100 * s.estimate:.1f} ({100 * s.se:.1f})" for s in shares.itertuples()]
    assert ["town unsampled", "town", "0", *cells] in report.rows
    assert ["no town", "town", "0", "–", "–", "–"] in report.rows
    text, above = report.text["subgroups"], (gaps.query("variable == 'female'")["lower"] > 0).sum()
    assert f"wholly positive in {above or 'none'} of 7 areas" in text and "of 6 areas" in text
    assert text.index("the weighted sample") < text.index("are the population's")
    assert "no such student: 1." in text and "(missing), which" in text and "NOT CONVERGED" in text
    assert "injected" not in report.text and "cut off" not in text


def test_suppression_is_told_from_the_rows_that_are_shown(
    divided_fit, means, read_page, tmp_path, monkeypatch, no_pictures
):
    low, hidden = means["variable"] == "female", means.index == 0
    table = means.assign(imprecise=low, suppressed=hidden, estimate=np.where(low, 400.0, 500.0))
    table.loc[hidden, ["n", "estimate"]] = 2, 0.0

    def subgroups(fit):
        warn("The analyst's warning, which counts the suppressed row.")
        return table

    monkeypatch.setitem(TABLES, "subgroups", TABLES["subgroups"]._replace(make=subgroups))
    report = read_page(
        irtsae.write_report(divided_fit, tmp_path / "r.html", max_se=1000, min_cell=1)
    )
    assert "imprecise subgroups would cut off the bottom" in report.text["subgroups"]
    assert "average 100.0 below" in report.text["subgroups"]
    assert "analyst's warning" not in "".join(report.text.values())
    assert "one end of their table" in report.text["findings"]
    assert "at each level" not in report.text["subgroups"]


def test_population_shares_need_their_table_again(divided_report, read_page):
    report = read_page(divided_report)
    assert "model = saved.model" in report.code and "subgroup_sizes" in report.code
    assert "spread='varying', shape='flexible', subgroups=['female', 'band']" in report.code
    assert "the population's for band" in report.text["reproduce"]


@pytest.mark.slow
def test_one_areas_gap_and_the_script_that_gives_it(read_page, tmp_path, monkeypatch, no_pictures):
    students = irtsae.simulate(students=200, areas=1, items=6, random_seed=4).students
    data = irtsae.Assessment(students, "M*")
    fit = short_fit(
        irtsae.JointModel(data, item_model="2pl", shape="normal", subgroups="female"), 60
    )
    monkeypatch.chdir(tmp_path)
    report = read_page(irtsae.write_report(fit, "r.html"))
    assert f"1 against 0: the gap is {fit.gaps()['estimate'][0]:+z.1f}," in report.text["subgroups"]
    assert "scale's unit" in report.text["spreads"] and "subgroup_sizes" not in report.code
    fit.save("fit.nc")
    with pytest.warns(irtsae.IrtsaeWarning, match="NOT converged"):
        exec(reproduction.script(fit), found := {})
    assert found["model"] is not found["saved"].model
    pd.testing.assert_frame_equal(found["fit"].gaps(), fit.gaps())
