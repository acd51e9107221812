"""Whatever a user adds to the graph means what it means in PyMC."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode
from scipy import special, stats

import irtsae
from irtsae.inference.sampler.density import Density
from irtsae.inference.sampler.preparation import prepare
from irtsae.inference.sampler.whitening import Whitening
from tests.helpers import any_fit, assert_mean, converged_fit

RNG = np.random.default_rng(0)
X = np.r_[RNG.normal(size=99), 40.0]  # one large, well-predicted value
PASSED = RNG.random(100) < special.expit(X)
MARKS = RNG.normal(50, 10, 12)
COVARIANCE = np.array([[1.0, 0.8], [0.8, 2.0]])
INTERPRETED = Mode("py", "fast_run")  # PyMC's rewrites, with nothing to compile


def plain_model(**options):
    data = irtsae.simulate(students=200, areas=12, items=8, random_seed=1).assessment()
    return irtsae.JointModel(data, item_model="rasch", **options)


def unbounded_rate(graph):
    pm.Poisson("dropouts", pm.Normal("rate", 0.5, 1), observed=[0, 0, 0])


def bounded(graph):
    pm.Binomial("heads", 10, pm.Beta("p", 2, 3), observed=7)
    pm.Poisson("counts", pm.Gamma("mean_count", 3, 2), observed=[4, 1, 2])


def large_logits(graph):
    pm.Bernoulli("passed", logit_p=pm.Normal("slope", 0, 2) * X, observed=PASSED)


def masked_cells(graph):
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("cells", pm.Normal("centre", 0, 1), 1, observed=[1.0, np.nan, 2.0, np.nan])


def discarded_nan(graph):
    y, level = np.array([1.0, np.nan]), pm.Normal("level")
    pm.Potential("seen", pt.switch(np.isnan(y), 0, -0.5 * pt.constant(np.nan_to_num(y)) * level**2))
    pm.Potential("root", pt.switch(level > 0, -pt.sqrt(pt.abs(level)), 0))


def multivariate(graph):
    pm.MvNormal("pair", pm.Normal("means", 0, 1, shape=2), COVARIANCE, observed=[1.0, -2.0])


def correlations(graph):
    sds = pm.Exponential.dist(1)
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=sds, initval=[1.0, 0.0, 1.0])
    pm.MvNormal("pairs", np.zeros(2), chol=chol, observed=MARKS.reshape(6, 2) / 50)


def mixture(graph):
    pm.NormalMixture("mixed", pm.Dirichlet("shares", [1, 1]), [-9, 9], 1, observed=[-9, 9, 8, 10])


def ordered(graph):
    order = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 1]}
    cuts = pm.Normal("cuts", 0, 2, shape=2, **order)
    pm.OrderedLogistic("grade", graph["area_level"], cuts, observed=np.arange(12) % 3)


def our_names(graph):
    mean = pm.Normal("intercept", 50, 20) + pm.Normal("steps", 0, 1) * graph["area_level"]
    pm.Normal(
        "theta", mean + pm.Normal("ability"), pm.HalfNormal("residual_sd", 20), observed=MARKS
    )
    pm.Normal("Gamma", pm.Data("nodes", 3.0), pm.HalfNormal("sigma_v"))


def only_a_potential(graph):
    pm.Potential("benchmark", pm.logp(pm.StudentT.dist(4, mu=520, sigma=9), graph["area_mean"][0]))


def censored(graph):
    noise = pm.Normal.dist(graph["area_mean"] / 10, pm.LogNormal("noise", 2, 0.3))
    pm.Censored("marks", noise, lower=None, upper=55, observed=np.minimum(MARKS, 55))


def zero_sum(graph):
    effects = pm.ZeroSumNormal("effects", shape=(3, 4), n_zerosum_axes=2)
    pm.StudentT("table", pm.Gamma("nu", 2, 0.1), mu=effects, observed=MARKS.reshape(3, 4) / 50)


QUICK = [unbounded_rate]
SLOW = [
    bounded, masked_cells, discarded_nan, multivariate, correlations, mixture, ordered, our_names,
    only_a_potential, censored, zero_sum, large_logits,
]  # fmt: skip


def extended(*extensions, **options):
    model = plain_model(**options)
    with model.pymc_model as graph:
        for extension in extensions:
            extension(graph)
    return model


@cache
def prepared_plain_density():
    density = Density(plain_model().graph)
    return density, prepare(density, None, 1, np.random.default_rng(0))


@pytest.mark.parametrize(
    "extension", QUICK + [pytest.param(each, marks=pytest.mark.slow) for each in SLOW]
)
def test_density_and_gradient_are_pymcs(extension):
    """The extension adds to the sampler's density just what it adds to PyMC's."""
    plain, (pilot, found, _) = prepared_plain_density()
    model = extended(extension)
    density, graph = Density(model.graph), model.pymc_model
    size, own = len(density.start), np.r_[tuple(density.pieces[name] for name in plain.pieces)]
    added, centre, scales = np.delete(np.arange(size), own), density.start.copy(), np.ones(size)
    centre[own], scales[own] = found.centre, found.scales
    whitening = Whitening.diagonal(centre, scales)
    function = density.bind(pilot, whitening)
    without = plain.bind(pilot, Whitening.diagonal(found.centre, found.scales))

    terms = [v for v in graph.basic_RVs + graph.potentials if v in model.graph.added]
    logp = graph.logp(terms)
    by_variable = pt.grad(rewrite_pregrad(logp), graph.value_vars, disconnected_inputs="ignore")
    gradient = pt.concatenate([part.ravel() for part in by_variable])
    theirs = graph.compile_fn(
        [logp, gradient], inputs=graph.value_vars, mode=INTERPRETED, on_unused_input="ignore"
    )

    def pymc_point(z):
        """PyMC's coordinates at z, from the reported variables."""
        values, point = density.variables(pilot, whitening, z[None]), graph.initial_point()
        for rv, value in zip(graph.free_RVs, graph.value_vars, strict=True):
            if rv in model.graph.added:
                flat = (centre + z)[density.pieces[rv.name]]
                point[value.name] = flat.reshape(point[value.name].shape)
            else:
                own = values[rv.name][0]
                point[value.name] = own if value.name == rv.name else np.log(own)
        return point

    rng = np.random.default_rng(1)
    for shift in (
        0.0,
        1.2,
        -1.2,
    ):  # the logits pass 37 at the second; the rate is negative at the last
        z = 0.2 * rng.normal(size=size)
        z[added] += shift
        with np.errstate(all="ignore"):
            expected, by_pymc = theirs(pymc_point(z))
        (value, ours), (base, base_gradient) = function(z), without(z[own])
        assert value - base == pytest.approx(expected, abs=1e-8)
        if np.isfinite(expected):
            ours[own] -= base_gradient
            for step in 1e-5 * rng.normal(size=(2, size)):
                up, down = (
                    np.concatenate([np.ravel(pymc_point(z + s)[v.name]) for v in graph.value_vars])
                    for s in (step, -step)
                )
                assert ours @ step == pytest.approx(by_pymc @ (up - down) / 2, rel=1e-5, abs=1e-11)
    with ThreadPoolExecutor(2) as pool:
        points = 0.2 * rng.normal(size=(40, size))
        assert [v for v, _ in pool.map(function, points)] == [function(z)[0] for z in points]


def moments(grid, log_density):
    weights = special.softmax(log_density)
    return weights @ grid, weights @ grid**2


def assert_moments(draws, mean, square):
    assert_mean(draws, mean)
    assert_mean(draws**2, square)


@pytest.mark.slow
def test_posteriors_are_the_exact_ones():
    fit = converged_fit(extended(bounded, large_logits, masked_cells, multivariate, mixture))
    draws = {name: values.values for name, values in fit.idata["posterior"].data_vars.items()}
    exact = {
        "p": stats.beta(9, 6),
        "mean_count": stats.gamma(10, scale=1 / 5),
        "centre": stats.norm(1, 3**-0.5),
    }
    for name, law in exact.items():
        assert_moments(draws[name], law.mean(), law.moment(2))
    assert_moments(draws["cells"][..., 1], 1, 1 + 4 / 3)
    assert_moments(draws["shares"][..., 0], stats.beta(2, 4).mean(), stats.beta(2, 4).moment(2))
    covariance = np.linalg.inv(np.eye(2) + np.linalg.inv(COVARIANCE))
    for k, mean in enumerate(covariance @ np.linalg.solve(COVARIANCE, [1, -2])):
        assert_moments(draws["means"][..., k], mean, mean**2 + covariance[k, k])
    grid = np.linspace(-1, 4, 5001)
    log_density = special.log_expit(np.outer(grid, X * (2 * PASSED - 1))).sum(axis=1) - grid**2 / 8
    assert_moments(draws["slope"], *moments(grid, log_density))


@pytest.mark.slow
def test_a_rate_stays_positive_and_its_wall_is_named():
    """Transitions diverge at the wall, as they do in PyMC."""
    fit = any_fit(extended(unbounded_rate), draws=600)
    rate, report = fit.idata["posterior"]["rate"].values, fit.diagnostics()
    assert rate.min() > 0
    exact = stats.truncnorm(2.5, np.inf, loc=-2.5)
    assert_mean(rate, exact.mean())
    assert report.divergences > 0 and report.restarts == 0
    assert "An added term is −inf" in " ".join(report.problems)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_second_mode_shows_in_r_hat(seed):
    def two_modes(graph):
        pm.Normal("y", pm.Normal("loading", 0.05, 1) ** 2, 0.1, observed=1.0)

    fit = any_fit(extended(two_modes), seed, draws=100, chains=8, target_accept=0.8)
    assert set(np.sign(fit.idata["posterior"]["loading"].mean("draw").values)) == {-1, 1}
    assert not fit.converged and "'loading'" in " ".join(fit.diagnostics().problems)


def test_added_variables_start_as_in_pymc_and_apart():
    def far(graph):
        pm.Normal("far", 0, 1, initval=30)
        pm.HalfNormal("scales", 5, shape=3)

    density = Density(extended(far).graph)
    assert density.start[density.pieces["far"]] == 30
    added = np.r_[density.pieces["far"], density.pieces["scales"]]

    def jitters(finite):
        arguments = density.pieces, density.start, 4, np.random.default_rng(0)
        starts = density.additions.starts(lambda z: (0 if finite(z) else np.nan, z), *arguments)
        return starts[:, added]

    quarters = np.sort(np.floor(2 * jitters(lambda z: True)), axis=0)
    np.testing.assert_array_equal(quarters.T, [[-2, -1, 0, 1]] * 4)
    assert (jitters(lambda z: z[added[0]] > 0.5)[:, 0] > 0.5).all()
    with pytest.raises(irtsae.IrtsaeError, match="not finite at any"):
        jitters(lambda z: False)


@pytest.mark.slow
def test_names_like_ours_are_checked_and_change_no_result(capfd):
    with warnings.catch_warnings(action="ignore", category=irtsae.IrtsaeWarning):  # a short run
        fit = irtsae.sample(extended(our_names), chains=2, draws=100, random_seed=1)
    assert "Compiling the added terms with PyTensor" in capfd.readouterr().err
    names = {"intercept", "steps", "ability", "residual_sd", "Gamma", "sigma_v"}
    assert names <= set(fit.diagnostics().table["variable"])
    ours = ["beta_0", "sigma_u", "sigma", "spread_beta", "spread_sd", "shape"]
    assert list(fit.coefficients()["parameter"].unique()) == ours
    means = irtsae.checks.posterior_predictive(fit).table.query("statistic == 'area mean'")
    assert means["expected"].between(0.3, 0.8).all()


@pytest.mark.slow
def test_an_outcome_regressed_on_ability_is_recovered():
    """The joint density has no mode here: abilities can fit the marks with no residual."""
    simulation = irtsae.simulate(students=300, areas=12, items=10, item_model="2pl", random_seed=3)
    theta = (simulation.students["true_score"].to_numpy() - 500) / 100
    marks = np.random.default_rng(4).normal(60 + 8 * theta, 8)
    model = irtsae.JointModel(simulation.assessment(), item_model="2pl", abilities="sampled")
    with model.pymc_model as graph:
        mean = pm.Normal("level", 50, 20) + pm.Normal("slope", 0, 20) * graph["theta"]
        pm.Normal("mark", mean, pm.HalfNormal("noise", 20), observed=marks)
    posterior = any_fit(model, chains=2, draws=400).idata["posterior"]
    for name, true in {"level": 60, "slope": 8, "noise": 8}.items():
        assert abs(posterior[name].mean() - true) < 4 * posterior[name].std() < 4


def test_a_name_that_the_results_need_is_refused():
    truth = irtsae.simulate(students=200, areas=12, items=8, random_seed=1)
    areas = truth.areas.assign(N=500)
    model = irtsae.JointModel(
        irtsae.Assessment(truth.students, "M*", "area", areas=areas, population_size="N")
    )
    with model.pymc_model:
        pm.Normal("area_model_mean")
    with pytest.raises(irtsae.IrtsaeError, match="use the name 'area_model_mean'"):
        irtsae.sample(model)


def test_only_unusual_priors_leave_the_tape():
    spread = irtsae.Prior("LogNormal", mu=0, sigma=1)
    priors = {
        "b": irtsae.Prior("StudentT", nu=4, mu=0, sigma=spread),
        "area_sd": irtsae.Prior("HalfNormal", sigma=spread),
        "rasch_slope": irtsae.Prior("LogNormal", mu=0, sigma=irtsae.Prior("Normal", mu=9, sigma=1)),
    }
    assert Density(plain_model().graph).additions.terms == []
    terms = Density(plain_model(priors=priors).graph).additions.terms
    assert {term.name for term in terms} == {"b", "rasch_slope"}
