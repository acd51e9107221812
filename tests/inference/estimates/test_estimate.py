"""`fit.estimate`: whatever the grouping, the parts add up to the whole."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import irtsae
from benchmarks.lattice import lattice
from tests.helpers import any_fit

CUTS = [430, 560]
DIMENSIONS = ["area", "region", "female", "subscale"]
GROUPINGS = [list(by) for size in range(5) for by in combinations(DIMENSIONS, size)]
FIGURES = ["n", "estimate", "mse", "lower", "upper", "se"]


@pytest.fixture(scope="module", params=["sizes", "weights"])
def fit(request):
    """Simulated towns in two years, with schools, regions, subgroups and two subscales."""
    rng = np.random.default_rng(5)
    made = lattice(rng, side=4, years=2, students=16, items=12, sampled=1)
    towns = made.towns.assign(size=rng.integers(20, 400, 16))
    students = made.students.assign(w=towns["size"].to_numpy()[made.students["town"]] / 16)
    students["coin"] = np.arange(len(students)) % 2
    sizes = {"population_size": "size"} if request.param == "sizes" else {}
    data = irtsae.Assessment(
        students, "M*", "town", areas=towns, time="year", weight="w", cluster="school", **sizes
    )
    model = irtsae.JointModel(
        data,
        item_table=made.items.assign(domain=["number", "space"] * 6),
        student_formula="ses",
        subgroups="female",
        subscales="domain",
    )
    return any_fit(model, chains=1, draws=80, tune=100)


def counts(fit):
    """The population of each town, year and sex, from the tables that the model was given."""
    students, towns = fit.model.data.students.frame, fit.model.data.areas.frame
    table = students.groupby(["town", "year", "female"], as_index=False)["w"].sum()
    table = table.merge(towns[["town", "region"]].drop_duplicates())
    return table.assign(area=table["town"].astype(str), time=table["year"].astype(str))


def asked(fit, statistic, by):
    return fit.estimate(statistic, by, **({"cuts": CUTS} if statistic == "shares" else {}))


@pytest.mark.parametrize("statistic", ["mean", "shares"])
@pytest.mark.parametrize("by", GROUPINGS, ids="-".join)
def test_the_rows_average_to_the_whole(fit, statistic, by):
    students = [name for name in by if name != "subscale"]
    shared = ["time", *{"subscale"} & {*by}, *["level"] * (statistic == "shares")]
    weights = counts(fit).groupby([*students, "time"], as_index=False)["w"].sum()
    parts = asked(fit, statistic, by).table.merge(weights, how="left").fillna({"w": 0})
    sums = parts.assign(total=parts["estimate"] * parts["w"]).groupby(shared)[["total", "w"]].sum()
    whole = asked(fit, statistic, [name for name in by if name == "subscale"]).table
    expected = whole.set_index(shared)["estimate"].sort_index()
    np.testing.assert_allclose(sums["total"] / sums["w"], expected, rtol=1e-6)


@pytest.mark.parametrize("by", [*GROUPINGS, ["cluster"], ["cluster", "female"]], ids="-".join)
def test_a_table_is_sorted_and_summarises_its_draws(fit, by):
    result = asked(fit, "shares", by)
    table, keys = result.table, [*by, "time", "level"]
    assert list(table)[: len(keys) + 6] == keys + FIGURES
    assert not table.duplicated(keys).any()
    np.testing.assert_allclose(table.groupby(keys[:-1])["estimate"].sum(), 1)
    assert (table["lower"] >= 0).all() and (table["upper"] <= 1).all()
    dims = result.draws.dims[1:]
    means = result.draws.mean("draw").sel({dim: xr.DataArray(table[dim]) for dim in dims})
    np.testing.assert_allclose(means, table["estimate"], atol=1e-9)


@pytest.mark.parametrize("by", [by for by in GROUPINGS if "subscale" not in by], ids="-".join)
def test_subscales_average_to_the_composite(fit, by):
    weights = xr.DataArray(list(fit.model.subscales.values()), dims="subscale")
    parts = fit.estimate("mean", [*by, "subscale"]).draws.mean("draw")
    np.testing.assert_allclose(parts @ weights, fit.estimate("mean", by).draws.mean("draw"))


@pytest.mark.parametrize("statistic", ["mean", "shares"])
def test_areas_add_up_to_their_region_at_every_draw(fit, statistic):
    areas, regions = (asked(fit, statistic, by).draws for by in (["area", "region"], "region"))
    sizes = counts(fit).groupby("area")["w"].sum().to_xarray().sel(area=areas["area"])
    sizes = sizes.assign_coords(region=areas["region"])
    averages = (areas * sizes).groupby("region").sum() / sizes.groupby("region").sum()
    np.testing.assert_allclose(averages.transpose(*regions.dims), regions)


def test_the_wholes_variance_is_that_within_and_between_areas(fit):
    """Each statistic has its own random numbers, so this holds in the mean over draws."""
    sds, means = (fit.estimate(statistic, "area").draws for statistic in ("sd", "mean"))
    sizes = counts(fit).groupby("area")["w"].sum().to_xarray()
    parts = (sds**2).weighted(sizes).mean("area") + means.weighted(sizes).var("area")
    gaps = parts - fit.estimate("sd", []).draws ** 2
    assert (abs(gaps.mean("draw")) < 4 * gaps.std("draw") / np.sqrt(gaps.sizes["draw"])).all()


@pytest.mark.parametrize("by", [[], ["region"], ["female"], ["subscale"]], ids="-".join)
def test_a_percentile_has_its_share_below_it(fit, by):
    for k, row in fit.estimate("percentiles", by, percents=30).table.iloc[:2].iterrows():
        shares = fit.estimate("shares", by, cuts=row["estimate"]).table.query("level == 0").iloc[k]
        assert shares["estimate"] == pytest.approx(0.3, abs=shares["se"] / 2)


def test_one_normal_area_has_the_normals_shares_and_percentiles():
    simulation = irtsae.simulate(students=300, areas=1, items=10, random_seed=1)
    model = irtsae.JointModel(
        simulation.assessment(), item_table=simulation.items, spread="common", shape="normal"
    )
    fit = any_fit(model, chains=1, draws=200, tune=100)
    mean, sd = (fit.idata["posterior"][name].values.ravel() for name in ("area_mean", "sigma"))
    below = fit.estimate("shares", cuts=450).table.iloc[0]
    assert below["estimate"] == pytest.approx(stats.norm.cdf(450, mean, sd).mean(), abs=0.002)
    tenth = fit.estimate("percentiles", percents=10).table.iloc[0]
    assert tenth["estimate"] == pytest.approx(stats.norm.ppf(0.1, mean, sd).mean(), abs=1)


def test_a_contrast_is_the_difference_of_the_draws(fit):
    result = asked(fit, "shares", ["region", "female", "subscale"])
    gaps, table = result.draws.diff("female"), result.contrast("female")
    np.testing.assert_allclose(table["estimate"], gaps.mean("draw").values.ravel(), atol=1e-12)
    np.testing.assert_allclose(table["se"], gaps.std("draw", ddof=1).values.ravel())
    reverse = result.contrast("female", reference=1)
    np.testing.assert_allclose(reverse["estimate"], -table["estimate"], atol=1e-12)


def test_areas_are_ranked_within_each_subscale_and_time(fit):
    result = fit.estimate("mean", ["area", "subscale"])
    expected = np.median(stats.rankdata(-result.draws, axis=1), axis=0)
    np.testing.assert_array_equal(result.ranks()["rank"], expected.ravel())
    above = (result.draws > 500).mean("draw").values.ravel()
    np.testing.assert_allclose(result.exceedance(500)["probability"], above)


def test_a_table_does_not_depend_on_those_asked_for_before_it(fit):
    first = irtsae.Fit(fit.model, fit.idata).estimate("sd", ["region", "female"]).table
    asked(fit, "shares", ["area", "female"])
    pd.testing.assert_frame_equal(fit.estimate("sd", ["region", "female"]).table, first)


@pytest.mark.parametrize("by", [[], ["area"], ["region", "female", "subscale"]], ids="-".join)
@pytest.mark.parametrize("statistic", ["mean", "shares"])
def test_it_is_drawn_with_its_statistic_on_an_axis(fit, statistic, by):
    ax = asked(fit, statistic, by).plot()
    assert statistic[:4] in (ax.get_xlabel() + ax.get_ylabel()).lower() and ax.has_data()
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (["median"], {}, "statistic.*'median'"),
        (["shares"], {}, "cuts is None"),
        (["shares"], {"cuts": [500, 400]}, "increasing"),
        (["mean"], {"cuts": [400]}, "cuts belongs to"),
        (["percentiles"], {"percents": [0, 50]}, "between 0 and 100"),
        (["mean", "regoin"], {}, "regoin"),
        (["mean", ["area", "area"]], {}, "twice"),
        (["mean", "coin"], {}, "subgroups='coin'"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(fit, arguments, options, words):
    with pytest.raises(irtsae.IrtsaeError, match=words):
        fit.estimate(*arguments, **options)
