"""Fits of several subscales: against the truth, against each other's tables, and on real data."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import ndtr

import irtsae
from benchmarks import datasets
from benchmarks.correlated import correlated, in_schools, with_answers
from benchmarks.lattice import lattice
from irtsae import IrtsaeError
from irtsae.data.simulated import simulate_responses
from irtsae.inference.prediction.replicates import replicate
from irtsae.models.integral.shapes import EDGES, Shapes
from tests.helpers import (
    any_fit,
    any_pareto_k,
    assert_same_posterior,
    converged_fit,
    short_fit,
    z_limit,
)

WEIGHTS = np.array([0.5, 0.3, 0.2])
SUMMARY = ["estimate", "mse", "lower", "upper", "se"]


def by_subscale(table, column="estimate", count=3):
    return table[column].to_numpy().reshape(-1, count)


def assert_near(table, truth):
    scores = (table["estimate"] - np.ravel(truth)) / table["se"]
    assert scores.abs().max() < z_limit(len(scores))


def test_means_and_profiles_hold_the_truth(subscale_fit, subscale_truth):
    means = subscale_truth.means
    assert_near(subscale_fit.subscales(max_se=99), means)
    assert_near(subscale_fit.areas(max_se=99), means @ WEIGHTS)
    assert_near(subscale_fit.profiles(), means - (means @ WEIGHTS)[:, None])
    assert_near(subscale_fit.profiles("b"), means[:, [0, 2]] - means[:, [1]])


def test_the_tables_agree_with_each_other(subscale_fit, subscale_truth):
    means, areas = subscale_fit.subscales(max_se=99), subscale_fit.areas(max_se=99)
    assert list(means)[:8] == ["area", "subscale", "n", *SUMMARY]
    assert list(means["subscale"]) == list("abc") * 20
    answered = (subscale_fit.model.data.responses >= 0).any(axis=1).reshape(20, 25).sum(axis=1)
    assert list(means["n"]) == list(answered.repeat(3))
    np.testing.assert_allclose(by_subscale(means) @ WEIGHTS, areas["estimate"])
    gaps = by_subscale(means) - areas[["estimate"]].to_numpy()
    np.testing.assert_allclose(by_subscale(subscale_fit.profiles()), gaps, atol=1e-8)
    seen = subscale_truth.students[["AM01", "BM01", "CM01"]].notna()
    expected = seen.groupby(subscale_truth.students["area"]).sum()
    np.testing.assert_array_equal(by_subscale(means, "answered"), expected)
    assert subscale_fit.profiles()["answered"].equals(means["answered"])
    whole = subscale_fit.aggregate(subscales=True)
    np.testing.assert_allclose(whole["estimate"], by_subscale(means).mean(axis=0))


def test_correlations_hold_the_truth(subscale_fit, subscale_truth):
    table, pairs = subscale_fit.correlations(), np.triu_indices(3, 1)
    assert list(table["among"].unique()) == ["students", "residuals", "areas"]
    assert list(table["subscale"][:3] + table["other"][:3]) == ["ab", "ac", "bc"]
    among_areas = np.corrcoef(subscale_truth.means.T)[pairs]
    assert_near(table, np.r_[np.corrcoef(subscale_truth.scores.T)[pairs], [0.7] * 3, among_areas])


def test_plausible_values_correlate_as_the_abilities_do(subscale_fit):
    """Values drawn subscale by subscale would correlate about 0.4."""
    values, pairs = subscale_fit.plausible_values(50), np.triu_indices(3, 1)
    assert values.notna().all(axis=None) and len(values) == 500
    sets = [values[[f"pv{k}_{name}" for name in "abc"]].to_numpy() for k in range(1, 51)]
    np.testing.assert_allclose(sets[6] @ WEIGHTS, values["pv7"])
    found = np.array([np.corrcoef(own.T)[pairs] for own in sets])
    expected = subscale_fit.correlations().query("among == 'students'")
    assert (np.abs(found.mean(axis=0) - expected["estimate"]) < expected["se"]).all()
    assert list(subscale_fit.plausible_values(2, conditioning="areas"))[3:] == ["pv1", "pv2"]


def test_level_shares_and_spreads_hold_the_truth(subscale_fit, subscale_truth):
    means, sd = subscale_truth.means, subscale_truth.sd
    shares = subscale_fit.levels([500], subscales=True)
    assert list(shares)[:4] == ["area", "subscale", "n", "level"]
    assert list(shares["subscale"][:6]) == list("aabbcc")
    assert_near(shares[shares["level"] == 0], ndtr((500 - means) / sd))
    assert_near(subscale_fit.spreads(subscales=True), np.full(60, sd))
    composite = sd * np.sqrt(WEIGHTS @ np.where(np.eye(3), 1, 0.7) @ WEIGHTS)
    assert_near(subscale_fit.spreads(), np.full(20, composite))


def test_a_subscales_shape_is_the_general_one_with_normal_noise():
    shapes, rng = Shapes.of([[0.3, 0.1, 0, 0]], np.zeros(200_000, int)), np.random.default_rng(0)
    drawn = 0.8 * shapes.draw(200_000, rng) + 0.6 * rng.normal(size=200_000)
    found = np.searchsorted(np.sort(drawn), EDGES) / 200_000
    assert np.abs(found - shapes.below(0.8)[0]).max() < 1.95 / np.sqrt(200_000)  # Kolmogorov's
    assert np.abs(found - shapes.below()[0]).max() > 0.01


def test_replicates_have_the_states_means_and_correlations(subscale_fit):
    """With steps for items, a response shows on which side of 0 an ability lies."""
    spec, rng = subscale_fit.model.specification, np.random.default_rng(0)
    state = spec.population(subscale_fit.draws[0])
    steps = state.items._replace(a=np.full(24, 300.0), b=np.zeros(24), c=np.zeros(24))
    profile = state.profile._replace(offsets=np.zeros((500, 3)))
    state = irtsae.models.integral.likelihood.Population(steps, np.zeros(500), 1.0, profile=profile)
    first = [spec.items.binary[spec.items.subscale_of[spec.items.binary] == k][0] for k in (0, 2)]
    pairs = np.vstack([replicate(spec, state, rng)[:, first] for _ in range(100)])
    pairs, covariance = pairs[(pairs >= 0).all(axis=1)], profile.covariance
    expected = (
        0.5 + np.arcsin(covariance[0, 2] / np.sqrt(covariance[0, 0] * covariance[2, 2])) / np.pi
    )
    assert abs((pairs[:, 0] == pairs[:, 1]).mean() - expected) < z_limit(1) * 0.5 / np.sqrt(
        len(pairs)
    )


def test_each_subscale_stands_beside_its_eblup(subscale_fit, subscale_truth):
    comparison = irtsae.compare_with_eblup(subscale_fit)
    table, means = comparison.subscales(), subscale_fit.subscales(max_se=99)
    keys = ["area", "subscale", "n", "estimate", "mse"]
    pd.testing.assert_frame_equal(table[keys], means[keys])
    direct = table.assign(estimate=table["direct"], se=table["direct_variance"] ** 0.5)
    assert_near(direct, subscale_truth.means)
    np.testing.assert_allclose(table["eblup_mse"], table["g1"] + table["g2"] + 2 * table["g3"])
    assert table["mse_ratio"].median() < 1 and "uses its own items" in comparison.verdict


def test_a_saved_fit_gives_the_same_tables(subscale_fit, tmp_path):
    subscale_fit.save(tmp_path / "fit.nc")
    loaded = irtsae.load(tmp_path / "fit.nc")
    for name in ("profiles", "correlations", "plausible_values", "items", "coefficients"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(subscale_fit, name)())
    again = irtsae.JointModel(loaded.model.data, item_table=loaded.items(), subscales="domain")
    assert list(again.subscales) == list("abc")


def test_what_cannot_be_given_is_refused(subscale_fit, subscale_truth, small_fit):
    for read in ("subscales", "profiles", "correlations"):
        with pytest.raises(IrtsaeError, match=r"has one ability.*subscales='domain'"):
            getattr(small_fit, read)()
    with pytest.raises(IrtsaeError, match="has one ability"):
        small_fit.levels([500], subscales=True)
    with pytest.raises(IrtsaeError, match="subscales are 'a', 'b', 'c'"):
        subscale_fit.profiles("d")
    with pytest.raises(IrtsaeError, match="cannot score new students"):
        subscale_fit.score(subscale_truth.students)
    with pytest.raises(IrtsaeError, match=r"subscales is 'a'\. Give True"):
        subscale_fit.levels([500], subscales="a")


def test_one_subscale_is_the_fit_of_one_ability():
    found = correlated(np.random.default_rng(1), subscales=1, areas=8)
    one, plain = short_fit(found.model()), short_fit(irtsae.JointModel(found.assessment()))
    pd.testing.assert_frame_equal(one.areas(max_se=99), plain.areas(max_se=99))
    pd.testing.assert_frame_equal(
        one.subscales(max_se=99)[SUMMARY], plain.areas(max_se=99)[SUMMARY]
    )
    values = one.plausible_values(2)
    assert values["pv2_a"].equals(plain.plausible_values(2)["pv2"]) and values["pv2"].equals(
        values["pv2_a"]
    )
    with pytest.raises(IrtsaeError, match="one subscale has no profile"):
        one.profiles()


@pytest.mark.slow
def test_subscales_that_the_priors_make_one_give_the_fit_of_one_ability():
    found = correlated(np.random.default_rng(2), subscales=3, items=5, areas=12, correlation=1.0)
    tiny = irtsae.Prior("Normal", mu=0, sigma=1e-4)
    names = "profile_intercept", "profile_area_trend", "subscale_sd_contrasts"
    priors = dict.fromkeys(names, tiny)
    priors |= dict.fromkeys(
        ("specific_sd", "profile_area_sd"), irtsae.Prior("Gamma", alpha=4, beta=1e4)
    )
    several = converged_fit(found.model(fixed=True, priors=priors))
    one = converged_fit(irtsae.JointModel(found.assessment(), item_table=found.items))
    assert_same_posterior(several.idata, one.idata, ["area_mean", "sigma", "sigma_u", "shape"])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"subgroups": "female"}, datasets.PLAIN])
def test_free_items_give_every_subscale_the_scales_mean_and_sd(options):
    found = in_schools(np.random.default_rng(3), areas=6, schools=3, items=4)
    data = found.assessment(cluster="school", weight="weight")
    model = found.model(
        data=data, student_formula="female", subscale_weights="a=3,b=1,c=1", **options
    )
    spec, names = model.specification, model.specification.state_names()
    draws = pm.draw([model.pymc_model[n] for n in names], 10, random_seed=1, mode="FAST_COMPILE")
    judged = 0
    for values in zip(*draws, strict=True):
        state = spec.population(dict(zip(names, values, strict=True)))
        means, residuals = state.subscale_means, state.profile.covariance
        squares = means**2 + np.reshape(state.sigma, (-1, 1)) ** 2 * residuals.diagonal()
        np.testing.assert_allclose(np.average(means, 0, data.weights), 0, atol=1e-9)
        # The priors' wildest profiles leave a subscale no residual variance, and then more than 1.
        room = residuals.diagonal() > 0.2 * residuals.diagonal().mean()
        np.testing.assert_allclose(np.average(squares, 0, data.weights)[room], 1, atol=1e-3)
        judged += room.sum()
        assert state.profile.weights @ residuals @ state.profile.weights == pytest.approx(1)
    assert judged >= 20


@pytest.mark.slow
def test_pymc_compiles_the_graph_and_draws_from_it(subscale_fit):
    model, spec = subscale_fit.model.pymc_model, subscale_fit.model.specification
    draw, observed = subscale_fit.draws[0], model["responses"]
    untransformed = pm.model.transform.conditioning.remove_value_transforms(model)
    point = {rv.name: draw[rv.name] for rv in model.free_RVs}
    logp = untransformed.compile_logp([untransformed["responses"]], sum=False)(point)[0]
    expected = spec.likelihood.posteriors(spec.population(draw), spec.first_grid).log_likelihood
    np.testing.assert_allclose(logp, expected, atol=1e-3)
    assert np.isfinite(untransformed.compile_dlogp()(point)).all()
    given, rng = pm.do(model, point)[observed.name], np.random.default_rng(0)
    own = np.array([replicate(spec, spec.population(draw), rng) for _ in range(200)])
    for mode in (None, "FAST_COMPILE"):
        drawn = pm.draw(given, 200, random_seed=1, mode=mode)
        assert ((drawn < 0) == (spec.data.responses < 0)).all()
        first, second = (
            np.c_[y.mean(axis=1), (y[..., :8].sum(2) * y[..., 16:].sum(2)).mean(axis=1)]
            for y in (own.clip(0), drawn.clip(0))
        )
        errors = np.sqrt((first.var(axis=0) + second.var(axis=0)) / 200)
        assert np.abs((first.mean(axis=0) - second.mean(axis=0)) / errors).max() < z_limit(50)


@pytest.mark.slow
@any_pareto_k
def test_arviz_and_the_checks_take_the_fit(subscale_fit):
    tree = subscale_fit.to_arviz(200)
    assert az.loo(tree).elpd == pytest.approx(irtsae.checks.loo(subscale_fit).elpd, rel=0.01)
    assert np.isfinite(irtsae.checks.loo_areas(subscale_fit).elpd)
    checks = {check.name: check.passed for check in irtsae.checks.run_all(subscale_fit)}
    assert all(checks[name] for name in ("Posterior predictive", "Item fit", "Dimensionality"))


@pytest.mark.slow
def test_a_census_has_its_students_own_means():
    """Only the test's error is left, which the plausible values show independently."""
    found = correlated(np.random.default_rng(4), subscales=3, areas=15, unseen=0.3)
    sizes = pd.DataFrame({"area": found.students["area"].unique(), "size": 20})
    fit = any_fit(
        found.model(True, found.assessment(areas=sizes, population_size="size")), chains=2
    )
    means, truth = fit.subscales(max_se=99), found.scores.reshape(15, 20, 3).mean(axis=1)
    assert_near(means, truth)
    np.testing.assert_allclose(by_subscale(means).mean(axis=1), fit.areas(max_se=99)["estimate"])
    values = fit.plausible_values(1000).groupby("area").mean(numeric_only=True)
    drawn = np.dstack([values.filter(like=f"_{name}") for name in "abc"])
    for table, own in ((means, drawn), (fit.profiles(), drawn - drawn.mean(axis=2, keepdims=True))):
        scores = (by_subscale(table) - own.mean(axis=1)) / by_subscale(table, "se")
        assert np.abs(scores).max() < z_limit(90) * np.sqrt(1 / 1000 + 1 / 1000)
        assert (
            np.abs(np.log(by_subscale(table, "se") / own.std(axis=1))).max()
            < z_limit(90) / 1000**0.5
        )


@pytest.mark.slow
def test_schools_weights_and_covariates_work_together():
    found = in_schools(np.random.default_rng(5), areas=25)
    data = found.assessment(cluster="school", weight="weight")
    fit = converged_fit(found.model(True, data, student_formula="female"))
    assert_near(fit.subscales(max_se=99), found.means)
    assert_near(fit.profiles(), found.means - found.means.mean(axis=1, keepdims=True))
    assert_near(fit.coefficients().query("parameter == 'subscale_Gamma'"), [-15, 40, 0])
    schools = fit.clusters(max_se=99, subscales=True)
    assert list(schools)[:4] == ["area", "cluster", "subscale", "n"]
    np.testing.assert_allclose(
        by_subscale(schools).mean(axis=1), fit.clusters(max_se=99)["estimate"]
    )
    assert "schools" in set(fit.correlations()["among"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no neighbour:irtsae.IrtsaeWarning")
def test_every_structure_of_the_areas_works_with_subscales(tmp_path):
    rng = np.random.default_rng(6)
    towns = lattice(rng, side=8, years=3, students=10, items=4)
    students = towns.students.drop(columns=list(towns.items["item"]))
    place = np.searchsorted(towns.towns["town"], students["town"])
    year = students["year"].rank(method="dense").to_numpy(int) - 1
    level = 500 + rng.normal(0, 35, (64, 1)) + rng.normal(0, 10, (64, 3))
    means = np.dstack([level, level + rng.normal(0, 20, (64, 1)) + 15 * np.arange(3)])
    scores = means[place, year] + 80 * rng.multivariate_normal(
        [0, 0], [[1, 0.8], [0.8, 1]], len(place)
    )
    answers, items = with_answers(scores, 10, rng, partial_credit=1)
    data = irtsae.Assessment(
        students.reset_index(drop=True).join(answers), list(items["item"]), "town",
        areas=towns.towns, time="year", cluster="school",
    )  # fmt: skip
    fit = converged_fit(
        irtsae.JointModel(
            data, student_formula="ses", area_formula="spending", item_table=items,
            subscales="domain", subgroups="female", context=True, regions="region",
            neighbours=towns.pairs, area_effects="student-t",
        )
    )  # fmt: skip
    table = fit.subscales(max_se=99)
    assert list(table)[:4] == ["area", "time", "subscale", "n"] and (table["n"] == 0).any()
    assert_near(table, means)
    changes = fit.changes(subscales=True)
    assert list(changes)[:4] == ["area", "from_time", "to_time", "subscale"]
    assert_near(changes, means[:, [1, 2, 2]] - means[:, [0, 0, 1]])
    composite = fit.changes()
    np.testing.assert_allclose(by_subscale(changes, count=2).mean(axis=1), composite["estimate"])
    linking = by_subscale(changes, "linking_se", 2)
    np.testing.assert_allclose(np.hypot(*linking.T) / 2, composite["linking_se"])
    assert len(fit.gaps()) == 192
    with pytest.warns(irtsae.IrtsaeWarning, match="no sample and no population size"):
        assert len(fit.regions(max_se=99)) == 12
    page = irtsae.write_report(fit, tmp_path / "report.html", cuts=[500]).read_text(
        encoding="utf-8"
    )
    assert 'id="subscales"' in page and "could not run" not in page


@pytest.mark.slow
def test_oversampled_schools_do_not_pull_the_profiles():
    """They are 23 points weaker in "a" than overall, and half the sample for a fifth of all."""
    found = in_schools(np.random.default_rng(7), areas=150)
    fit = short_fit(found.model(True, found.assessment(cluster="school", weight="weight")), 200)
    drawn = fit.idata["posterior"]["subscale_mean"].mean("area").values[0]
    sample = np.average(found.scores, 0, found.students["weight"])
    gaps = (drawn - drawn.mean(axis=1, keepdims=True)) - (sample - sample.mean())
    assert np.abs(gaps.mean(axis=0) / gaps.std(axis=0)).max() < z_limit(3)


@pytest.mark.slow
def test_each_subscale_has_the_linking_error_of_its_own_items():
    rng = np.random.default_rng(8)
    found = correlated(rng, subscales=2, items=12, areas=10, students=200)
    students, later = found.students.copy(), np.arange(2000) % 2 == 1
    moved = found.items.query("domain == 'b'").assign(b=lambda t: t["b"] + np.tile([-0.6, 0.6], 6))
    theta = (found.scores[later, 1] - 500) / 100
    students.loc[later, list(moved["item"])] = simulate_responses(theta, moved, rng)
    found = found._replace(students=students.assign(year=2020 + later))
    fit = short_fit(found.model(True, found.assessment(time="year")))
    joint = fit.changes(whole=True, subscales=True).set_index("subscale")["linking_se"]
    data = irtsae.Assessment(found.students, "BM*", "area", time="year")
    alone = short_fit(irtsae.JointModel(data, item_table=found.items.query("domain == 'b'")))
    assert joint["b"] == pytest.approx(alone.changes(whole=True)["linking_se"].item(), rel=0.1)
    assert joint["a"] < joint["b"] / 2


@pytest.mark.slow
def test_students_who_each_took_one_subject_are_fitted_with_a_caution(tmp_path):
    found = correlated(np.random.default_rng(9), subscales=2, items=12, areas=30, students=40)
    students = found.students.copy()
    students.loc[::2, students.columns.str.match("AM")] = np.nan
    students.loc[1::2, students.columns.str.match("BM")] = np.nan
    with pytest.warns(irtsae.IrtsaeWarning, match="rest mostly on their prior"):
        fit = converged_fit(found._replace(students=students).model())
    unit = np.sqrt(found.means.var(axis=0) + found.sd**2) / 100
    assert_near(fit.subscales(max_se=99), 500 + (found.means - found.means.mean(axis=0)) / unit)
    with pytest.raises(IrtsaeError, match="Too few students had items of two sets"):
        irtsae.checks.dimensionality(fit)
    page = irtsae.write_report(fit, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "rest mostly on their prior" in page and "among students, and" not in page


@pytest.mark.slow
def test_two_subjects_in_italy_agree_with_tam(shared):
    folder = shared / "pisa2009_12countries"
    items = pd.read_csv(folder / "items.csv").query("subject != 'science'")
    model = irtsae.JointModel(
        datasets.italy(shared), item_model="2pl", item_table=items, subscales="subject"
    )
    fit = converged_fit(model)
    expected = json.loads((folder / "ref" / "tam_two_subjects.json").read_text())["correlation"]
    found = fit.correlations().iloc[0]
    assert abs(found["estimate"] - expected) < found["se"] < 0.02
    both = fit.items().merge(pd.read_csv(folder / "ref" / "tam_two_subjects_items.csv"), on="item")
    for name in "ab":
        assert ((both[f"{name}_x"] - both[f"{name}_y"]).abs() < 2 * both[f"{name}_se"]).all()


@pytest.mark.slow
def test_germanys_three_subjects_follow_the_official_means(shared):
    students, items = datasets.germany_in_three_subjects(shared)
    data = irtsae.Assessment(students, list(items["item"]), "SCHOOLID", weight="W_FSTUWT")
    fit = converged_fit(irtsae.JointModel(data, item_table=items, subscales="subject"))
    table = fit.subscales(max_se=99).pivot(index="SCHOOLID", columns="subscale", values="estimate")
    for subject, code in {"math": "MATH", "reading": "READ", "science": "SCIE"}.items():
        official = datasets.official_means(students, "SCHOOLID", f"PV.{code}", "W_FSTUWT")
        assert table[subject].corr(official) > 0.97
