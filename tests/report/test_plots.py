import io
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import irtsae
from irtsae import plots
from irtsae.drawing import style
from irtsae.report import trust
from irtsae.report.tables import TABLES, Recipe, Tables


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def points(ax, label):
    (found,) = [c for c in ax.collections if label in (c.get_label(), c.get_gid())]
    return found.get_offsets().filled(np.nan)


def render(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=40)


@pytest.fixture
def many(monkeypatch):
    """Makes the 30 areas of `small_fit` too many to name."""
    monkeypatch.setattr(style, "MOST_NAMED", 10)


def test_each_name_sits_beside_its_own_interval(small_fit, ax):
    assert plots.areas(small_fit, prob=0.8, ax=ax) is ax
    table = small_fit.areas(prob=0.8).set_index("area").loc[names(ax)]
    assert len(table) == 30 and table["estimate"].is_monotonic_decreasing
    lines = [s for c in ax.collections if hasattr(c, "get_segments") for s in c.get_segments()]
    lines.sort(key=lambda segment: segment[0, 1])
    assert_allclose(np.array(lines)[:, :, 0], table[["lower", "upper"]])
    hollow = points(ax, "All")[(ax.collections[1].get_facecolors() == 1).all(axis=1), 0]
    assert_allclose(np.sort(hollow)[::-1], table.loc[table["n"] == 0, "estimate"])
    assert "80%" in ax.get_xlabel()


def test_only_picks_areas_and_names_strays(small_fit, ax):
    assert sorted(names(plots.areas(small_fit, only=["A03", "A11"], ax=ax))) == ["A03", "A11"]
    with pytest.raises(irtsae.IrtsaeError, match="'a03' is 'A03'"):
        plots.areas(small_fit, only="a03", ax=ax)


def test_shrinkage_runs_from_direct_to_model(small_comparison, ax):
    plots.shrinkage(small_comparison, ax=ax)
    table = small_comparison.table.set_index("area").loc[names(ax)]
    assert len(table) == 26 and table["n"].is_monotonic_increasing
    for label, column in {"Direct": "direct", "EBLUP": "eblup", "Joint model": "estimate"}.items():
        assert_allclose(points(ax, label)[:, 0], table[column])


def test_the_parts_stack_to_the_eblup_mse(small_comparison, ax):
    plots.variances(small_comparison, ax=ax)
    table = small_comparison.table.set_index("area").loc[names(ax)]
    widths = [[bar.get_width() for bar in bars] for bars in ax.containers]
    assert_allclose(widths, [table["g1"], table["g2"], 2 * table["g3"]])
    assert_allclose([bar.get_x() + bar.get_width() for bar in ax.containers[2]], table["eblup_mse"])
    assert_allclose(points(ax, "Posterior variance")[:, 0], table["mse"])


def test_an_mse_with_further_terms_is_marked(small_comparison, ax):
    table = small_comparison.table.assign(eblup_mse=lambda t: 1.1 * t["eblup_mse"])
    plots.variances(SimpleNamespace(table=table), ax=ax)
    assert_allclose(points(ax, "EBLUP's MSE")[:, 0], table.set_index("area").eblup_mse[names(ax)])


def test_errors_are_standard_errors_and_all_in_view(small_fit, small_comparison, ax):
    plots.errors(small_fit, small_comparison, ax=ax)
    table = small_comparison.table
    assert_allclose(points(ax, "Joint model"), np.c_[table["n"], table["mse"] ** 0.5])
    assert_allclose(points(ax, "Direct")[:, 1], table["direct_variance"] ** 0.5)
    assert ax.get_xlim()[0] < 0 and ax.get_xlim()[1] > table["n"].max()
    assert ax.get_ylim()[1] > table["eblup_mse"].max() ** 0.5


def test_uneven_sample_sizes_get_a_log_axis_that_keeps_zero(small_fit, ax, monkeypatch):
    table = small_fit.areas().assign(n=np.r_[0, np.geomspace(2, 4000, 29).astype(int)])
    monkeypatch.setitem(TABLES, "areas", Recipe(lambda fit: table))
    render(plots.errors(small_fit, ax=ax))
    assert ax.get_xscale() == "symlog"
    assert [t.get_text() for t in ax.get_xticklabels()] == ["0", "10", "100", "1,000"]


def test_level_bars_hold_each_areas_shares(small_fit, ax):
    plots.levels(small_fit, [400, 550], ax=ax)
    shares = small_fit.levels([400, 550]).pivot(index="area", columns="level", values="estimate")
    widths = [[bar.get_width() for bar in bars] for bars in ax.containers]
    assert_allclose(widths, shares.loc[names(ax)].T)
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["Below 400", "400–550", "550 or more"]


def test_many_areas_are_all_drawn_without_names(small_fit, small_comparison, many):
    ranked, moves, parts, shares = Figure().subplots(4)
    table = small_comparison.table
    plots.areas(small_fit, ax=ranked)
    assert sum(len(lines.get_segments()) for lines in ranked.collections) == 30
    (estimates,) = [line for line in ranked.lines if line.get_gid() == "All"]
    assert_allclose(estimates.get_ydata(), np.sort(table["estimate"])[::-1])
    drawn = np.array(plots.shrinkage(small_comparison, ax=moves).collections[0].get_offsets())
    expected = table[["direct", "estimate"]].dropna().sort_values("direct")
    assert_allclose(drawn[drawn[:, 0].argsort()], expected)
    top = plots.variances(small_comparison, ax=parts).patches[-1].get_data().values
    assert_allclose(top, np.sort(table["eblup_mse"])[::-1])
    assert_allclose(plots.levels(small_fit, [500], ax=shares).patches[-1].get_data().values, 1)
    render(ranked)
    assert not set(names(ranked) + names(parts) + names(shares)) & set(table["area"])


def test_the_curve_is_the_3pl_and_the_points_follow_it(small_fit, small_simulation, ax):
    plots.item_curve(small_fit, "M05", ax=ax)
    a, b, c = small_fit.items().set_index("item").loc["M05", ["a", "b", "c"]]
    scores, curve = ax.lines[0].get_data()
    assert_allclose(curve, c + (1 - c) / (1 + np.exp(-a * ((scores - 500) / 100 - b))))
    # The points stand for nearly equal numbers of students.
    observed = points(ax, "Observed")[:, 1]
    assert observed.mean() == pytest.approx(small_simulation.students["M05"].mean(), abs=0.03)


def test_a_partial_credit_curve_is_the_expected_share_of_points(rough_fit, ax):
    plots.item_curve(rough_fit, "M01", ax=ax)
    a, b, d1, d2 = rough_fit.items().set_index("item").loc["M01", ["a", "b", "d1", "d2"]]
    scores, curve = ax.lines[0].get_data()
    gap = (scores - 500) / 100 - b
    one, two = np.exp(a * (gap + d1)), np.exp(a * (2 * gap + d1 + d2))
    assert_allclose(curve, (one + 2 * two) / (1 + one + two) / 2)


def test_dollar_signs_are_not_mathematics(rough_fit, odd_areas, odd_item):
    first, second, third = Figure().subplots(3)
    plots.areas(rough_fit, only=odd_areas[:3], ax=first)
    plots.levels(rough_fit, [500], only=odd_areas[:3], ax=second)
    plots.item_curve(rough_fit, odd_item, ax=third)
    render(first)  # mathtext would raise on these labels
    assert any(name.startswith(r"$\nosuchcommand{$") for name in names(first))
    assert third.get_title().startswith(odd_item)


def test_a_new_figure_is_made_and_no_setting_changes(small_fit, small_comparison):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    before = matplotlib.rcParams.copy()
    drawn = [plots.areas(small_fit), plots.errors(small_fit), plots.variances(small_comparison)]
    assert len({ax.figure for ax in drawn}) == 3
    for ax in drawn:
        plt.close(ax.figure)
    assert matplotlib.rcParams == before


def test_wrong_arguments_are_explained(small_fit, small_comparison, rough_fit, ax):
    unsampled = small_fit.areas().query("n == 0")["area"]
    for call, message in [
        (lambda: plots.areas(pd.DataFrame(), ax=ax), "Expected a fit"),
        (lambda: plots.shrinkage(small_fit, ax=ax), "compare_with_eblup"),
        (lambda: plots.shrinkage(small_comparison, only=unsampled, ax=ax), "direct estimate"),
        (lambda: plots.errors(rough_fit, small_comparison, ax=ax), "another fit"),
        (lambda: plots.item_curve(small_fit, "Q1", ax=ax), "no item 'Q1'.*'M01'"),
        (lambda: plots.areas(small_fit, only=[], ax=ax), "names no area"),
    ]:
        with pytest.raises(irtsae.IrtsaeError, match=message):
            call()


def test_the_reports_item_curves_keep_their_labels_in_the_picture(small_fit, monkeypatch):
    margins, save = [], Figure.savefig

    def measured(figure, *args, **kwargs):
        ink, page = figure.get_tightbbox(), figure.bbox_inches
        margins.append(min(*ink.min, *(page.max - ink.max)))
        save(figure, *args, **kwargs)

    monkeypatch.setattr(Figure, "savefig", measured)
    trust.items(Tables(small_fit), [trust.Outcome("Item fit", "could not run")])
    assert margins and min(margins) > 0
