"""Priors of PyMC, PreliZ and pymc-extras keep their density, or are refused."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest

from irtsae import IrtsaeError, Prior
from irtsae.models.builder import Builder
from irtsae.models.priors.foreign import _OP_INPUTS
from irtsae.models.priors.prior import Default, Elements, choose_priors, pymc_class

FAMILIES = [
    ("AsymmetricLaplace", {"kappa": 1.7, "mu": 0.2, "b": 0.6}),
    ("AsymmetricLaplace", {"q": 0.3, "mu": 0.2, "b": 0.6}),
    ("Beta", {"alpha": 2, "beta": 7}),
    ("Beta", {"mu": 0.3, "sigma": 0.1}),
    ("Cauchy", {"alpha": 0.3, "beta": 1.7}),
    ("ChiSquared", {"nu": 3}),
    ("ExGaussian", {"mu": 0.2, "sigma": 0.7, "nu": 1.3}),
    ("Exponential", {"lam": 3}),
    ("Exponential", {"scale": 3}),
    ("Gamma", {"alpha": 2, "beta": 3}),
    ("Gamma", {"mu": 0.7, "sigma": 0.3}),
    ("Gumbel", {"mu": 0.2, "beta": 1.7}),
    ("HalfCauchy", {"beta": 1.7}),
    ("HalfNormal", {"sigma": 1.7}),
    ("HalfNormal", {"tau": 1.7}),
    ("HalfStudentT", {"nu": 4, "sigma": 1.7}),
    ("InverseGamma", {"alpha": 3, "beta": 1.7}),
    ("Kumaraswamy", {"a": 2, "b": 5}),
    ("Laplace", {"mu": 0.2, "b": 1.7}),
    ("Logistic", {"mu": 0.2, "s": 1.7}),
    ("LogNormal", {"mu": 0.2, "sigma": 0.7}),
    ("Moyal", {"mu": 0.2, "sigma": 0.7}),
    ("Normal", {"mu": 0.2, "sigma": 0.7}),
    ("Normal", {"mu": 0.2, "tau": 0.7}),
    ("Pareto", {"alpha": 3, "m": 0.1}),
    ("Rice", {"nu": 1.2, "sigma": 0.7}),
    ("SkewNormal", {"mu": 0.2, "sigma": 0.7, "alpha": 3}),
    ("SkewStudentT", {"a": 2, "b": 5, "mu": 0.2, "sigma": 0.7}),
    ("StudentT", {"nu": 4, "mu": 0.2, "sigma": 0.7}),
    ("StudentT", {"nu": 4, "mu": 0.2, "lam": 0.7}),
    ("Triangular", {"lower": -1, "c": 0.3, "upper": 2}),
    ("TruncatedNormal", {"mu": 0.2, "sigma": 0.7, "lower": 0.1, "upper": np.inf}),
    ("TruncatedNormal", {"mu": 0.2, "sigma": 0.7, "lower": -1, "upper": 2}),
    ("Uniform", {"lower": -1, "upper": 2}),
    ("VonMises", {"mu": 0.2, "kappa": 1.7}),
    ("Wald", {"mu": 0.7, "lam": 1.7}),
    ("Weibull", {"alpha": 1.7, "beta": 0.7}),
]
POINTS = np.array([0.15, 0.4, 0.9])
every_family = pytest.mark.parametrize(("family", "given"), FAMILIES, ids=[f for f, _ in FAMILIES])


@pytest.fixture(scope="module")
def pz():
    return pytest.importorskip("preliz", minversion="0.28")


@pytest.fixture(scope="module")
def extras():
    with warnings.catch_warnings():  # its own Ops use an older interface of PyTensor
        warnings.filterwarnings("ignore", "pymc_extras", DeprecationWarning)
        warnings.filterwarnings("ignore", "pymc_extras", FutureWarning)
        return pytest.importorskip("pymc_extras.prior")


def chosen(given, terms=None):
    default = Default(Prior("Normal"), elements=Elements("student_term", terms) if terms else None)
    return choose_priors({"x": default}, {"x": given})["x"]


def logp(distribution):
    with np.errstate(all="ignore"):
        values = pm.logp(distribution, POINTS).eval(mode=pytensor.compile.Mode("py", None))
    assert np.isfinite(values).all()
    return values


def own_logp(prior):
    return logp(pymc_class(prior).dist(**prior.parameters))


def joint_logp(build):
    """Of a model's variables, each at 0.6."""
    with pm.Model(coords={"student_term": ["u", "v"]}) as model:
        build(model)
    point = {rv.name: np.full(rv.type.shape and 2, 0.6) for rv in model.free_RVs}
    model = pm.model.transform.conditioning.remove_value_transforms(model)
    return model.compile_logp(mode="FAST_COMPILE")(point)


def own_joint_logp(prior):
    return joint_logp(lambda m: Builder(m, {"x": prior}).parameter("x", dims="student_term"))


def test_every_accepted_family_is_tried():
    assert {family for family, _ in FAMILIES} == {*_OP_INPUTS, "ChiSquared"}


@every_family
def test_pymc_keeps_its_density(family, given):
    source = getattr(pm, family).dist(**given)
    # PyTensor holds small constants, and what it computes from them, in single precision.
    np.testing.assert_allclose(own_logp(chosen(source)), logp(source), atol=1e-6)


@pytest.mark.slow  # PreliZ compiles each density
@every_family
def test_preliz_keeps_its_density(family, given, pz):
    source = getattr(pz, family)(**given)
    expected = source.logpdf(POINTS)
    np.testing.assert_allclose(own_logp(chosen(source)), expected, atol=1e-6)


@every_family
@pytest.mark.slow
def test_extras_keeps_its_density(family, given, extras):
    source = extras.Prior(family, **given)
    with pm.Model():
        expected = logp(source.create_variable("x"))
    np.testing.assert_allclose(own_logp(chosen(source)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "key", "others"),
    [
        ("Normal", "sigma", {"mu": [0.1, 0.3]}),
        ("Normal", "tau", {"mu": 0.1}),
        ("StudentT", "lam", {"nu": 4}),
        ("HalfNormal", "tau", {}),
        ("Gamma", "beta", {"alpha": [2, 3]}),
        ("Exponential", "lam", {}),
        ("Exponential", "scale", {}),
        ("TruncatedNormal", "mu", {"sigma": 2, "lower": 0}),
    ],
)
def test_nested_pymc_is_the_hierarchical_model(family, key, others):
    outer = getattr(pm, family)
    prior = chosen(outer.dist(**others, **{key: pm.Gamma.dist(2, 3)}), ["u", "v"])
    assert prior.parameters[key] == Prior("Gamma", alpha=2, beta=3)
    expected = joint_logp(lambda _: outer("x", **others, **{key: pm.Gamma("s", 2, 3)}, shape=2))
    assert own_joint_logp(prior) == pytest.approx(expected)


@pytest.mark.slow
def test_truncated_normals(pz):
    expected = Prior("TruncatedNormal", mu=1, sigma=2, lower=0)
    assert chosen(pm.Truncated.dist(pm.Normal.dist(1, 2), lower=0)) == expected
    source = pz.Truncated(pz.Normal(1, 2), lower=0)
    assert chosen(source) == expected
    np.testing.assert_allclose(own_logp(expected), source.logpdf(POINTS), atol=1e-6)


@pytest.mark.slow
def test_preliz_by_maxent(pz):
    source = pz.maxent(pz.Gamma(), 0.1, 0.8, 0.9, plot=False)
    np.testing.assert_allclose(own_logp(chosen(source)), source.logpdf(POINTS), atol=1e-6)


def test_preliz_with_arrays_and_its_own_scale(pz):
    expected = Prior("AsymmetricLaplace", kappa=2, mu=0, b=0.25)
    assert chosen(pz.AsymmetricLaplace(kappa=2, mu=0, b=4)) == expected
    assert chosen(pz.Normal([0, 1], 2), ["u", "v"]) == Prior("Normal", mu={"u": 0, "v": 1}, sigma=2)


def test_extras_dims_centring_and_transform(extras):
    given = {"mu": [0.1, 0.3], "sigma": extras.Prior("HalfNormal", sigma=2), "dims": "student_term"}
    source = extras.Prior("Normal", **given)
    prior = chosen(source, ["u", "v"])
    assert own_joint_logp(prior) == pytest.approx(joint_logp(lambda _: source.create_variable("x")))
    assert chosen(extras.Prior("Normal", centered=False, **given), ["u", "v"]) == prior
    logged = chosen(extras.Prior("Normal", mu=0.2, sigma=0.7, transform="exp"))
    np.testing.assert_allclose(own_logp(logged), logp(pm.math.exp(pm.Normal.dist(0.2, 0.7))), 1e-6)


def test_what_pymc_cannot_hand_over():
    with pm.Model():
        named, data = pm.Normal("level"), pm.Data("known", 1.0)
    shared = pm.HalfNormal.dist()
    for given, message in [
        (named, "'level' is a variable of a PyMC model"),
        (pm.Normal.dist(named, 1), "'level' is a variable of a PyMC model"),
        (pm.Normal.dist(data, 1), "'known' is a variable of a PyMC model"),
        (pm.Normal.dist(0, 2 * shared), "A formula"),
        (pm.Normal.dist(shared, shared), "two parameters"),
        (pm.Poisson.dist(2), "Poisson cannot be carried over"),
        (pm.MvNormal.dist(np.zeros(2), np.eye(2)), "MvNormal cannot"),
        (pm.Truncated.dist(pm.Gamma.dist(2, 1), upper=3), "only a normal one can be truncated"),
        (pm.Flat.dist(), "Flat cannot"),
        (pm.LogitNormal.dist(0, 1), "LogitNormal cannot"),
        (pm.Normal.dist(0, 1, shape=3), r"3 value\(s\), and applies to 2"),
        (pm.Normal.dist(0, 1, shape=(2, 2)), "more than one dimension"),
        (pm.Normal.dist(0, pm.HalfNormal.dist(shape=2)), "must be one number, as 'x_sigma' is"),
    ]:
        with pytest.raises(IrtsaeError, match=f"(?s)prior for 'x.*{message}"):
            chosen(given, ["u", "v"])


def test_what_preliz_cannot_hand_over(pz):
    for given, message in [
        (pz.Normal(), "no parameters yet"),
        (pz.Poisson(2), "Poisson cannot"),
        (pz.Dirichlet([1, 2]), "Dirichlet cannot"),
        (pz.BetaScaled(2, 2, 0, 3), "BetaScaled cannot"),
        (pz.Truncated(pz.Gamma(2, 1), upper=3), "only a normal one"),
    ]:
        with pytest.raises(IrtsaeError, match=message):
            chosen(given)


def test_what_extras_cannot_hand_over(extras):
    by_term = extras.Prior("HalfNormal", dims="student_term")
    for given, message in [
        (extras.Prior("Normal", dims="area"), "cannot vary by 'area'. Use dims='student_term'"),
        (extras.Prior("Normal", sigma=by_term, dims="student_term"), "drop dims"),
        (extras.Prior("Normal", transform="sigmoid"), "transform='sigmoid'"),
        (extras.Prior("Poisson", mu=2), "not a continuous"),
        (extras.Censored(extras.Prior("Normal"), lower=0), "Censored cannot"),
    ]:
        with pytest.raises(IrtsaeError, match=message):
            chosen(given, ["u", "v"])
