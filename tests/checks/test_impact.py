"""How far a failed check moves the estimates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import irtsae
from benchmarks import impacts
from irtsae import checks
from irtsae.checks import mended
from irtsae.checks.impacts import items_at_fault


def failed(name, **columns):
    return checks.Check(name, False, "", pd.DataFrame(columns | {"flagged": True}))


def test_the_approximation_has_the_comparisons_direct_estimates(small_fit):
    found = mended.direct_estimates(small_fit)
    table = irtsae.compare_with_eblup(small_fit).table
    assert (np.isnan(found.estimate) == table["direct"].isna()).all()
    assert ((found.estimate - table["direct"]) / table["direct_variance"] ** 0.5).abs().max() < 0.5
    assert (found.variance / table["direct_variance"]).median() == pytest.approx(1, abs=0.2)


def test_an_item_that_is_fixed_too_hard_lifts_every_area(misfixed_fit):
    check = checks.item_fit(misfixed_fit)
    assert "M06" in items_at_fault(misfixed_fit, check)
    found = checks.impact(misfixed_fit, failed("Item fit", item=["M06"]))
    assert found.table["shift"].mean() < 0 and "Without the item 'M06'" in found.message
    assert not found.table["flagged"].any() and "The overall mean would move by -" in found.message


def test_a_free_scale_keeps_its_origin(small_fit):
    table = checks.impact(small_fit, failed("Item fit", item=["M01", "M02"])).table
    assert table["shift"].abs().max() > 0 and table["shift"] @ table["n"] == pytest.approx(
        0, abs=1e-6
    )
    pd.testing.assert_series_equal(table["se"], small_fit.areas()["se"])


@pytest.mark.parametrize(
    ("z", "ratio", "passed"), [(0.3, 1, True), (0.6, 0.5, False), (0, 1.2, False)]
)
def test_the_verdict_goes_by_shift_and_coverage(anchored_fit, z, ratio, passed):
    areas = anchored_fit.areas()
    shift = z * areas["se"] * np.resize([1, -1], len(areas))
    check = failed("Prior sensitivity", area=areas["area"], shift=shift, se_ratio=ratio)
    found = checks.impact(anchored_fit, check)
    held = np.diff(stats.norm(z, ratio).cdf(stats.norm.ppf([0.025, 0.975])))[0]
    np.testing.assert_allclose(found.table["coverage"], held)
    assert found.passed is passed and f"{z:.2f} of a standard error" in found.message


def test_a_shift_that_all_areas_share_is_judged_by_the_overall_error(anchored_fit):
    areas = anchored_fit.areas()
    check = failed("Prior sensitivity", area=areas["area"], shift=0.3 * areas["se"], se_ratio=1)
    assert not checks.impact(anchored_fit, check).passed


def test_unsampled_areas_do_not_dilute_a_fault(small_fit):
    areas = small_fit.areas()
    ratio = np.where(areas["n"] > 0, 1.13, 1)  # 91.7% in the sampled areas, and 92.2% over all
    check = failed("Prior sensitivity", area=areas["area"], shift=0.0, se_ratio=ratio)
    assert not checks.impact(small_fit, check).passed


@pytest.mark.parametrize("ties", ["anchors", "links"])
def test_free_items_follow_when_a_bad_tie_is_dropped(quick_fit, ties):
    """One of five equal ties is off by 1, so the level is off by about a fifth of that."""
    rng, year = np.random.default_rng(1), np.arange(4000) % 2
    theta, students = rng.normal(size=4000), pd.DataFrame({"year": year})
    for k in range(21):
        easier = (k == 0) * (year if ties == "links" else 1)
        answers = 1.0 * (rng.logistic(size=4000) < theta + easier)
        students[f"M{k:02}"] = np.where((k < 5) | (year == k % 2), answers, np.nan)
    anchors = pd.DataFrame({"item": students.columns[1:6], "a": 1.0, "b": 0.0})

    def fit(items, anchors):
        time, table = ("year", None) if ties == "links" else (None, anchors)
        data = irtsae.Assessment(students, items, time=time)
        return quick_fit(data, item_table=table, item_model="2pl", shape="normal")

    first, second = fit("M*", anchors), fit("M*,!M00", anchors[1:])
    found = checks.impact(first, failed("Item fit", item=["M00"]))
    moved = second.areas()["estimate"] - first.areas()["estimate"]
    np.testing.assert_allclose(found.table["shift"], moved, rtol=0.25)
    assert not found.passed
    with pytest.raises(irtsae.IrtsaeError, match="3 of the 5 items that set the scale"):
        checks.impact(first, failed("Item fit", item=["M00", "M01", "M02"]))


def test_few_items_part_every_pair(small_fit):
    check = failed("Local dependence", item=["M01", "M02", "M05"], other_item=["M02", "M03", "M06"])
    assert items_at_fault(small_fit, check) == ["M02", "M06"]


def test_a_score_of_an_item_blames_the_item_unless_its_prior_is_at_fault(small_fit, anchored_fit):
    rows = {"statistic": ["item proportion", "area mean"], "label": ["M01 = 2", "M02"]}
    assert items_at_fault(small_fit, failed("Posterior predictive", **rows)) == ["M01"]
    assert items_at_fault(small_fit, failed("Prior predictive", **rows)) == []
    assert items_at_fault(anchored_fit, failed("Prior predictive", **rows)) == ["M01"]


def test_totals_that_run_low_move_every_area_down_alike(anchored_fit):
    edges = np.r_[-np.inf, np.linspace(-2, 2, 9), np.inf]
    shares = {"observed": stats.norm.cdf(edges + 0.1), "expected": stats.norm.cdf(edges)}
    move, gap = mended.observed_shape(anchored_fit, pd.DataFrame(shares).diff().dropna())
    np.testing.assert_allclose(move.shift, move.shift[0])
    assert move.shift[0] == pytest.approx(-10, rel=0.15)  # the students' SD is about 100
    assert 1 < gap / (stats.norm.cdf(0.1) - 0.5) < 1 / 0.6**2  # 12 items are that reliable


@pytest.mark.parametrize(
    "check",
    [
        failed("Item drift", item=["M01"]),
        failed("Area layer", area=["9 (2010)"], residual=[4.0]),
        failed("Spatial autocorrelation", pairs=[1]),
        failed("Dimensionality", items=["M01, M02, M03, M04"], other_items=["M05, M06, M07"]),
    ],
    ids=lambda check: check.name,
)
def test_every_layer_gives_finite_moves(layered_fit, check):
    if "area" in check.table:
        data = layered_fit.model.data
        check = failed(check.name, area=[data.area_labels[data.area_index[0]]], residual=[4.0])
    found = checks.impact(layered_fit, check)
    assert np.isfinite(found.table[["shift", "se_ratio", "coverage"]]).all(axis=None)
    assert found.table["shift"].abs().max() > 0 and "change from 2010 to 2012" in found.message


def test_subscales_measured_apart_give_much_the_same_composite(subscale_fit):
    found = checks.impact(subscale_fit, failed("Dimensionality", items=[""], other_items=[""]))
    assert found.table["shift"].abs().max() > 0 and not found.table["flagged"].any()


def test_refusals(small_fit):
    for check, message in [
        (checks.Check("Item fit", True, "", pd.DataFrame()), "nothing to mend"),
        ("Item fit", "a fit and a check"),
        (failed("Item fit", item=["X"]), "another fit"),
        (failed("Item fit", item=small_fit.model.data.item_names[:8]), "8 of the 14 items"),
        (failed("Spatial autocorrelation", pairs=[1]), "the neighbours"),
        (failed("Prior sensitivity", area=["X"], shift=0, se_ratio=1), "another fit"),
        (failed("Mine", item=["X"]), "'Mine' is none"),
    ]:
        with pytest.raises(irtsae.IrtsaeError, match=message):
            checks.impact(small_fit, check)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:NOT converged", "ignore:Leaving out the imprecise")
@pytest.mark.parametrize(
    ("name", "run"),
    [
        ("simulated, heavy tails", lambda fit, case: checks.area_layer(fit)),
        (
            "simulated, a wave on the map",
            lambda fit, case: checks.spatial_autocorrelation(fit, case.neighbours),
        ),
        ("simulated, heavy tails", lambda *_: failed("Item fit", item=["M01", "M02", "M03"])),
    ],
)
def test_the_shifts_are_those_of_fitting_again(name, run):
    case = impacts.CASES[name]()
    check = run(fit := case.fit(), case)
    table = checks.impact(fit, check, neighbours=case.neighbours).table
    found = impacts.against(table, case.fit(**impacts.mend(case, fit, check)).areas())
    assert found["error"] < 0.6 * found["refit_shift"]
