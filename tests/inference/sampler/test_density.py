"""The sampler's density against PyMC's own, for every structure that the model can take."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from scipy import special, stats

import irtsae
from benchmarks.datasets import PLAIN
from benchmarks.lattice import lattice
from irtsae import Prior
from irtsae.inference.sampler.density import Density
from irtsae.inference.sampler.layers.areas import SHIFT
from irtsae.inference.sampler.layers.profiles import profile_shifts
from irtsae.inference.sampler.preparation import prepare
from irtsae.inference.tape.evaluators import TapeDensity
from irtsae.models.integral.shape_solver import core_width
from irtsae.models.layers.shape import average_shape

BOTH = {"student_formula": "female + ses", "area_formula": "spending"}
ODD_PRIORS = {
    "a": Prior("TruncatedNormal", mu=1, sigma=1, lower=0),
    "b": Prior("StudentT", nu=4, mu=0, sigma=2),
    "c": Prior("Uniform", lower=0, upper=0.4),
    "area_sd": Prior("Gamma", alpha=2, beta=2),
    "area_slopes": Prior("Laplace", mu=0, b=1),
}


def own_values():
    """A value for each estimated item and each term."""
    return {
        "a": pm.LogNormal.dist(np.linspace(-0.2, 0.3, 6), np.linspace(0.3, 0.6, 6)),
        "b": pm.Normal.dist(np.linspace(-1, 1, 6), np.linspace(0.4, 2, 6)),
        "c": Prior("Uniform", lower=0, upper=np.linspace(0.3, 0.5, 6)),
        "steps": Prior("Normal", mu=0, sigma=np.linspace(0.5, 1, 6)),
        "student_slopes": Prior("Normal", mu={"ses": 0.3, "female": 0}, sigma=[0.5, 0.2]),
        "area_slopes": Prior("StudentT", nu=4, mu=[0.2], sigma=pm.HalfNormal.dist(1)),
    }


def with_layers(name):
    found = lattice(np.random.default_rng(5), side=4, years=3 if "years" in name else 1, items=6)
    if "two" in name:
        found = found._replace(students=found.students.query("year < 2012"))
    towns = found.towns.assign(region=np.arange(16) // 3)
    if "years" in name:
        towns = towns.merge(found.students[["year"]].drop_duplicates(), "cross")
    if "changing" in name:
        towns["spending"] += np.random.default_rng(0).normal(size=len(towns))
    towns["spending"] = towns["spending"].mask(towns["town"] % 4 == 0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(are predicted|no neighbour)", irtsae.IrtsaeWarning)
        return irtsae.JointModel(
            found.assessment(areas=towns, cluster="school" if "schools" in name else None),
            student_formula="ses + female", area_formula="spending + proxy", context=True,
            impute_area_covariates=True, regions="region", neighbours=found.pairs.query("b < 15"),
            area_effects="student-t", **with_subscales(found.items, name),
        )  # fmt: skip


def with_subscales(table, name):
    """The keywords that part a test of six items into two subscales, or of nine into three."""
    if "subscales" not in name:
        return {"item_table": table if "fixed" in name else None}
    table = table if "fixed" in name else table[["item"]]
    labels = list("abc")[: len(table) // 3]
    return {
        "item_table": table.assign(domain=labels * 3), "subscales": "domain",
        "subscale_weights": {label: k + 1 for k, label in enumerate(labels)},
    }  # fmt: skip


def build(name):
    if "layers" in name:
        return with_layers(name)
    schools = 3 if "schools" in name else None
    simulation = irtsae.simulate(
        students=40 if "sampled" in name else 1300 if "large" in name else 200, areas=7,
        sampled_areas=6, items=9 if "three" in name else 6,
        partial_credit=2 if "mixed" in name else 0, schools_per_area=schools, random_seed=5,
    )  # fmt: skip
    data, options = simulation.assessment(), dict(BOTH)
    if "subgroups" in name:
        students = simulation.students
        students["kind"] = students.get("school", students["student"]) % 3
        data = simulation.assessment()
    if "no areas" in name:
        data = irtsae.Assessment(simulation.students, "M*")
        del options["area_formula"]
    if "bare" in name:
        options = {}
    tables = {"fixed": simulation.items[:3], "slopes": simulation.items[["item", "a"]]}
    options["item_table"] = next((table for key, table in tables.items() if key in name), None)
    if "subscales" in name:
        options |= with_subscales(simulation.items, name)
    return irtsae.JointModel(
        data,
        population_means="known" in name,
        item_model="rasch" if "rasch" in name else "3pl",
        abilities="sampled" if "sampled" in name else "integrated",
        priors=ODD_PRIORS if "priors" in name else own_values() if "values" in name else None,
        subgroups="female,kind" if "subgroups" in name else None,
        spread="common" if "common" in name else "varying",
        shape="normal" if "normal" in name else "flexible",
        **options,
    )


def prepared_density(model, **options):
    density = Density(model.graph, **options)
    # On the grid of the PyMC model, so that the two integrals are the same sum.
    grid = model.specification.first_grid
    pilot, whitening, _ = prepare(density, grid, 1, np.random.default_rng(0))
    return density, pilot, whitening


def profile_ties(density, pilot, whitening, points):
    """The profiles' auxiliary variables, at each point."""
    ties = density.coordinates.of["profiles"].ties
    return density.expressions([ties], pilot, whitening, points)[0]


@pytest.mark.parametrize(
    "name",
    [
        "unknown", "known", "bare, no areas", "schools, mixed", "common, normal",
        "large, fixed, common", "subgroups, no areas", "three subscales, schools, mixed",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in (
                "bare", "no areas", "rasch, mixed", "schools, known, fixed", "slopes", "priors",
                "sampled, mixed", "sampled, fixed", "values, mixed", "values, mixed, fixed",
                "common, normal, schools", "large", "subgroups, bare, normal",
                "subgroups, schools, known", "subgroups, sampled", "layers, years, schools",
                "layers, schools", "layers, fixed", "layers, two years, changing, fixed",
                "subscales, rasch, known", "three subscales, fixed, subgroups",
                "subscales, no areas",
                "subscales, layers, years, schools", "subscales, layers, fixed",
            )
        ),
    ],
)  # fmt: skip
def test_density_is_the_models_times_the_jacobian(name):
    model = build(name)
    density, pilot, whitening = prepared_density(model)
    function, size = density.bind(pilot, whitening), len(density.start)
    assert isinstance(function, TapeDensity)
    pymc_model, free = model.pymc_model, [rv.name for rv in model.pymc_model.free_RVs]
    untransformed = pm.model.transform.conditioning.remove_value_transforms(pymc_model)
    logp = untransformed.compile_logp(sum=False, mode="FAST_COMPILE")

    def expected(z):
        steps = 1e-5 * np.eye(size)
        values = density.variables(pilot, whitening, np.vstack([z, z + steps, z - steps]))
        names = free + [SHIFT] * model.specification.items.free_location
        flat = np.hstack([values[key].reshape(2 * size + 1, -1) for key in names])
        if shifts := profile_shifts(model.specification.layers.profiles):
            tied = profile_ties(density, pilot, whitening, np.vstack([z, z + steps, z - steps]))
            flat = np.hstack([flat, tied])
        jacobian = np.linalg.slogdet(flat[1 : size + 1] - flat[size + 1 :])[1]
        value = sum(map(np.sum, logp({key: values[key][0] for key in free}))) + jacobian
        if shifts:  # these auxiliary variables are standard normal
            value += stats.norm.logpdf(tied[0]).sum()
        if model.specification.items.free_location:
            # The auxiliary shift is normal around minus the origin.
            raw, mean = values["(unit)"][0], values["area_mean"][0, 0]
            level = values["area_level"][0, 0] if "area_level" in values else 0
            origin = level - raw * (mean - 500) / 100
            sd = pilot["group_precision"].sum() ** -0.5
            if model.specification.items.free_scale and model.shape != "normal":
                sd *= core_width(average_shape(values["shape"][0])[0]) / pilot["core_width"]
            value += stats.norm.logpdf(values[SHIFT][0], -origin, sd)
        return value

    rng = np.random.default_rng(1)
    points = 0.7 * rng.normal(size=(3, size))
    gaps = [function(z)[0] - expected(z) for z in points]
    assert np.ptp(gaps) < 1e-3

    direction = rng.normal(size=size) / np.sqrt(size)
    up, down = (function(points[0] + step * direction)[0] for step in (0.02, -0.02))
    assert function(points[0])[1] @ direction == pytest.approx((up - down) / 0.04, abs=5e-3)


@pytest.mark.parametrize(
    "name",
    [
        "bare, no areas", "schools, mixed, subgroups", "rasch, known, fixed, large",
        "sampled, mixed", pytest.param("three subscales, mixed", marks=pytest.mark.slow),
    ],
)  # fmt: skip
def test_the_tape_gives_pymcs_density_and_gradient(name):
    """In PyMC's own coordinates. Its side takes its own item curves and double precision."""
    graph, rng = build(name).graph, np.random.default_rng(0)
    model, z = graph.model, pt.dvector("z")
    # A shape's coefficients are about a sixth the size of the rest, and so is their unit here.
    start = model.initial_point()
    units = {k: np.full(v.shape, 1 / 6 if "shape" in k else 1) for k, v in start.items()}
    point = {k: v + 0.3 * units[k] * rng.normal(size=v.shape) for k, v in start.items()}
    ends = np.cumsum([0] + [point[v.name].size for v in model.value_vars])
    parts = {
        v: v.type.filter_variable(z[ends[k] : ends[k + 1]].reshape(point[v.name].shape))
        for k, v in enumerate(model.value_vars)
    }
    expressions = [model.logp([v for v in model.basic_RVs if v is not graph.integrated])]
    if graph.integrated is not None:
        nodes = pt.constant(graph.specification.first_grid.nodes)
        expressions += model.replace_rvs_by_values(graph.integral_inputs(nodes))
    rest, *integral = graph_replace(expressions, parts, strict=False)
    flat = np.concatenate([point[v.name].ravel() for v in model.value_vars])
    value, gradient = TapeDensity(z, len(flat), rest, integral, {})(flat)
    terms = model.compile_logp(mode="FAST_COMPILE", sum=False)(point)  # Python adds at most 32
    assert value == pytest.approx(sum(map(np.sum, terms)), abs=2e-3)
    expected, students = (
        model.compile_dlogp(mode="FAST_COMPILE")(point),
        graph.specification.data.n_students,
    )
    unit = np.concatenate([units[v.name].ravel() for v in model.value_vars])
    np.testing.assert_allclose(unit * gradient, unit * expected, atol=1e-5 * max(students, 200))


def test_graph_is_the_stated_model():
    """The whole log-density, written out by hand for known population means."""
    simulation = irtsae.simulate(students=60, areas=7, sampled_areas=6, items=5, random_seed=2)
    model = irtsae.JointModel(
        simulation.assessment(), population_means=True, scaling_constant=1.7, **BOTH, **PLAIN
    )
    rng = np.random.default_rng(0)
    a, b, c = rng.uniform(0.6, 1.2, 5), rng.normal(size=5), rng.uniform(0.1, 0.3, 5)
    gamma, slopes, beta, sd = rng.normal(0, 0.5, 7), np.array([-0.2, 0.4]), 0.3, 0.45

    areas, students = simulation.areas.set_index("area"), simulation.students
    x, own = students[["female", "ses"]], areas.index.get_indexer(students["area"])
    mu = gamma[own] + (x - areas[["female", "ses"]].to_numpy()[own]) / x.std(ddof=0) @ slopes
    unit = np.sqrt(1 + mu.var(ddof=0))
    points, weights = special.roots_hermitenorm(120)
    theta = (mu.to_numpy()[:, None] - mu.mean() + points) / unit
    p = c + (1 - c) * special.expit(1.7 * a * (theta[..., None] - b))
    responses = students.filter(regex="^M").to_numpy()[:, None]
    likelihood = np.where(responses == 1, p, 1 - p).prod(axis=2) @ weights / weights.sum()
    spending = areas["spending"].iloc[np.unique(own)]
    prediction = beta * (areas["spending"] - spending.mean()) / spending.std(ddof=0)
    expected = sum(
        np.sum(term)
        for term in (
            np.log(likelihood),
            stats.norm.logpdf(gamma, prediction, sd),
            stats.norm.logpdf([*slopes, beta]),
            stats.gamma.logpdf(sd, 2, scale=1 / 2),
            stats.lognorm.logpdf(a, 0.5, scale=np.exp(-0.1)),
            stats.norm.logpdf([-0.1, 0.2], [np.log(1.2 / 1.7), 0], [0.5, 1.5]),
            stats.norm.logpdf(b, 0.2, 1.3),
            stats.lognorm.logpdf(1.3, 0.5),
            stats.beta.logpdf(c, 4, 16),
        )
    )
    point = {"a_log__": np.log(a), "b": b, "c_logodds__": special.logit(c), "area_level": gamma}
    point |= {"student_slopes": slopes, "area_slopes": [beta], "area_sd_log__": np.log(sd)}
    point |= {"a_mu": -0.1, "b_mu": 0.2, "b_sigma_log__": np.log(1.3)}
    logp = model.pymc_model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    assert logp(point) == pytest.approx(expected, abs=1e-6)


def test_threads_share_the_students_without_changing_the_result():
    model = build("schools, mixed")
    density, pilot, whitening = prepared_density(model)
    z = np.random.default_rng(0).normal(size=len(density.start))
    with ThreadPoolExecutor(2) as pool:
        value, gradient = Density(model.graph, 3, pool).bind(pilot, whitening)(z)
    expected = density.bind(pilot, whitening)(z)
    assert value == pytest.approx(expected[0], abs=1e-6)
    np.testing.assert_allclose(gradient, expected[1], atol=1e-3)


@pytest.mark.slow
def test_a_transform_beyond_the_tape_is_compiled():
    data = irtsae.simulate(students=100, areas=7, items=4, random_seed=5).assessment()
    priors = {"area_slopes": Prior("VonMises", mu=0, kappa=2)}
    model = irtsae.JointModel(data, item_model="rasch", area_formula="spending", priors=priors)
    density, pilot, whitening = prepared_density(model)
    function, size = density.bind(pilot, whitening), len(density.start)
    assert not isinstance(function, TapeDensity)
    z, direction = np.random.default_rng(0).normal(size=(2, size))
    up, down = (function(z + step * direction)[0] for step in (1e-4, -1e-4))
    assert function(z)[1] @ direction == pytest.approx((up - down) / 2e-4, rel=1e-3)
    assert abs(density.variables(pilot, whitening, z[None])["area_slopes"].item()) <= np.pi
