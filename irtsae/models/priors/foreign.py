"""Reading the priors of PyMC, PreliZ and pymc-extras as a family and PyMC's keywords.

`describe` is the way in. A library is known by its objects' classes, and none is imported unless
the user has done so. PreliZ and pymc-extras state their parameters. A PyMC distribution is only a
graph, so its parameters are read from the inputs of its Op, and what `.dist` did to them on the
way is undone. Whatever cannot be carried over exactly is refused.
"""

from typing import Any

import numpy as np

from irtsae.errors import IrtsaeError, listing
from irtsae.models.types import Tensor

# The keyword of each input of a family's Op, in the Op's order. None marks a fixed input.
_OP_INPUTS: dict[str, tuple[str | None, ...]] = {
    "AsymmetricLaplace": ("b", "kappa", "mu"),
    "Beta": ("alpha", "beta"),
    "Cauchy": ("alpha", "beta"),
    "ExGaussian": ("mu", "sigma", "nu"),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "Gumbel": ("mu", "beta"),
    "HalfCauchy": ("beta",),
    "HalfNormal": (None, "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "InverseGamma": ("alpha", "beta"),
    "Kumaraswamy": ("a", "b"),
    "Laplace": ("mu", "b"),
    "Logistic": ("mu", "s"),
    "LogNormal": ("mu", "sigma"),
    "Moyal": ("mu", "sigma"),
    "Normal": ("mu", "sigma"),
    "Pareto": ("alpha", "m"),
    "Rice": ("b", "sigma"),
    "SkewNormal": ("mu", "sigma", "alpha"),
    "SkewStudentT": ("a", "b", "mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Triangular": ("lower", "c", "upper"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "VonMises": ("mu", "kappa"),
    "Wald": ("mu", "lam", "alpha"),
    "Weibull": ("alpha", "beta"),
}
_RATES = {("Exponential", "lam"), ("Gamma", "beta")}  # the Op holds 1 / rate


# A PyMC family; its keywords, which may hold other priors; and any named dimensions.
type Described = tuple[str, dict[str, Any], tuple[str, ...]]


def describe(value: object) -> Described | None:
    """What another library's prior says. None for anything else, such as numbers."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    if "pytensor" in libraries:
        return None if _is_constant(value) else _from_pymc(value)
    if "preliz" in libraries:
        return _from_preliz(value)
    return _from_extras(value) if "pymc_extras" in libraries else None


def numbers_in(value: Any) -> Any:
    """A constant tensor's numbers. Anything else is returned as it is."""
    is_tensor = type(value).__module__.startswith("pytensor.")
    return value.eval(mode="FAST_COMPILE") if is_tensor else value


def _unknown(family: str) -> IrtsaeError:
    return IrtsaeError(
        f"{family} cannot be carried over. A prior is a proper, continuous distribution of one "
        f"number, and only a normal one can be truncated. Use one of {listing(_OP_INPUTS, 40)}."
    )


def _from_pymc(variable: Tensor) -> Described:
    import pymc as pm

    if variable.name is not None:
        raise IrtsaeError(
            f"{variable.name!r} is a variable of a PyMC model, and cannot be saved as a prior. "
            "Give numbers, or a distribution with no name, such as pm.Normal.dist(0, 1)."
        )
    if not _is_draw(variable):
        raise IrtsaeError(
            "A formula of random or shared variables cannot be saved as a prior. Each parameter "
            "must be numbers or one distribution; irtsae.Prior takes those under any of PyMC's "
            "keywords, as in Prior('Beta', mu=Prior('Beta', alpha=4, beta=16), nu=20)."
        )
    op = variable.owner.op
    family = next((name for name in _OP_INPUTS if type(op) is getattr(pm, name).rv_type), None)
    if family is None:
        raise _unknown(type(op).__name__.removesuffix("RV"))
    inputs = zip(_OP_INPUTS[family], op.dist_params(variable.owner), strict=True)
    given = dict(_keyword(family, key, _unexpanded(value)) for key, value in inputs if key)
    random = [value for value in given.values() if not _is_constant(value)]
    if len(set(random)) < len(random):
        raise IrtsaeError(f"One variable is two parameters of {family}. Give each its own.")
    given = {key: value if value in random else numbers_in(value) for key, value in given.items()}
    return _tidied(family, _with_shape(given, variable.type.shape))


def _is_draw(variable: Tensor) -> bool:
    return variable.owner is not None and hasattr(variable.owner.op, "dist_params")


def _is_constant(variable: Tensor) -> bool:
    from pytensor.graph import Constant, ancestors

    return all(v.owner is not None or isinstance(v, Constant) for v in ancestors([variable]))


def _unexpanded(value: Tensor) -> Tensor:
    """A parameter without the axes that broadcasting gave it."""
    while value.owner is not None and getattr(value.owner.op, "is_left_expand_dims", False):
        value = value.owner.inputs[0]
    return value


def _keyword(family: str, key: str, value: Tensor) -> tuple[str, Tensor]:
    """Undo what `.dist` does to a rate or a precision on its way to the Op."""
    import pytensor.tensor as pt
    from pymc.distributions.continuous import get_tau_sigma
    from pytensor.graph import ancestors, basic

    if (family, key) in _RATES:
        if value.owner is not None and value.owner.op == pt.reciprocal:
            return key, value.owner.inputs[0]
        return ("scale", value) if family == "Exponential" else (key, 1 / value.astype(float))
    if key == "sigma" and not (_is_draw(value) or _is_constant(value)):
        for inner in filter(_is_draw, ancestors([value])):
            if basic.equal_computations([value], [get_tau_sigma(tau=inner)[1]]):
                return "lam" if family.endswith("StudentT") else "tau", inner
    return key, value


def _with_shape(given: dict[str, Any], shape: tuple[int | None, ...]) -> dict[str, Any]:
    """Repeat one parameter to the distribution's shape, so that this is checked like any length."""
    plain = [key for key, value in given.items() if isinstance(value, np.ndarray)]
    if not shape or any(given[key].shape == shape for key in plain):
        return given
    if not plain or None in shape:
        raise IrtsaeError("Leave out the distribution's shape: the model gives it one.")
    return given | {plain[0]: np.broadcast_to(given[plain[0]], np.array(shape))}


def _tidied(family: str, given: dict[str, Any], dims: tuple[str, ...] = ()) -> Described:
    """With χ² as the Gamma that it is in PyMC, and without infinite bounds."""
    if family == "ChiSquared" and np.asarray(given.get("nu")).dtype.kind in "iuf":
        return "Gamma", {"alpha": np.divide(given["nu"], 2), "beta": 0.5}, dims
    open_ends = [
        key
        for key in ("lower", "upper")
        if family == "TruncatedNormal"
        and isinstance(given.get(key), float | np.ndarray | np.floating)
        and np.isinf(given[key]).all()
    ]
    return family, {key: value for key, value in given.items() if key not in open_ends}, dims


def _from_preliz(source: Any) -> Described:
    family = type(source).__name__
    truncated_normal = family == "Truncated" and type(source.dist).__name__ == "Normal"
    if not (truncated_normal or family in _OP_INPUTS or family == "ChiSquared"):
        raise _unknown(f"PreliZ's {family}")
    if not source.is_frozen:
        raise IrtsaeError(f"PreliZ's {family} has no parameters yet. Give them, or use pz.maxent.")
    if truncated_normal:
        _, normal, _ = _from_preliz(source.dist)
        return _tidied("TruncatedNormal", normal | {"lower": source.lower, "upper": source.upper})
    given = {key: getattr(source, key) for key in source.param_names}
    if family == "AsymmetricLaplace":  # b is a scale in PreliZ, and a rate in PyMC
        given["b"] = np.divide(1, given["b"])
    return _tidied(family, given)


def _from_extras(source: Any) -> Described:
    """`centered` chooses coordinates and not a distribution, so it is left to the sampler."""
    if not hasattr(source, "centered"):
        raise _unknown(f"pymc-extras' {type(source).__name__}")
    family = source.distribution
    if source.transform is not None:
        if (family, source.transform) != ("Normal", "exp"):
            raise IrtsaeError(
                f"transform={source.transform!r} of a {family} cannot be carried over; only 'exp' "
                "of a Normal can. Give the distribution of the parameter itself, such as a Beta."
            )
        family = "LogNormal"
    return _tidied(family, dict(source.parameters), tuple(source.dims or ()))
