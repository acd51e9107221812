"""Priors that can be read, replaced and saved as plain data."""

import math
from collections.abc import Mapping
from inspect import signature
from typing import Any

from irtsae.errors import IrtsaeError, listing

_POSITIVE = (0.0, math.inf)
_SUPPORT = {
    "a": _POSITIVE,
    "rasch_slope": _POSITIVE,
    "c": (0.0, 1.0),
    "residual_sd": _POSITIVE,
    "area_sd": _POSITIVE,
    "cluster_sd": _POSITIVE,
}


class Prior:
    """A continuous PyMC distribution, by name, with numeric parameters.

    Examples
    --------
    >>> Prior("Beta", alpha=2, beta=20)
    Beta(alpha=2, beta=20)
    """

    def __init__(self, distribution: str, **parameters: float) -> None:
        self.distribution = distribution
        try:
            self.parameters = {name: float(value) for name, value in parameters.items()}
        except (TypeError, ValueError) as error:
            raise IrtsaeError(
                f"The parameters of Prior({distribution!r}) must be single numbers; "
                f"got {parameters}."
            ) from error

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value:.3g}" for name, value in self.parameters.items())
        return f"{self.distribution}({listed})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)


def pymc_class(prior: Prior) -> Any:
    """The distribution's class. Nothing else in PyMC can be reached by name."""
    import pymc as pm

    found = getattr(pm.distributions.continuous, prior.distribution, None)
    if not (isinstance(found, type) and issubclass(found, pm.Continuous)):
        raise IrtsaeError(
            f"{prior.distribution!r} is not a continuous PyMC distribution. "
            "Use a name such as 'Normal', 'StudentT', 'HalfNormal', 'LogNormal' or 'Beta'."
        )
    return found


def default_priors(scaling_constant: float) -> dict[str, Prior]:
    """Weak priors. Coefficients are per SD of their covariate, so units do not matter."""
    slope = Prior("LogNormal", mu=math.log(1.2 / scaling_constant), sigma=0.5)
    return {
        "a": slope,
        "rasch_slope": slope,
        "b": Prior("Normal", mu=0, sigma=2),
        "c": Prior("Beta", alpha=4, beta=16),
        "steps": Prior("Normal", mu=0, sigma=2),
        "intercept": Prior("Normal", mu=0, sigma=2.5),
        "residual_sd": Prior("LogNormal", mu=0, sigma=0.5),
        "student_slopes": Prior("Normal", mu=0, sigma=1),
        "area_slopes": Prior("Normal", mu=0, sigma=1),
        "area_sd": Prior("HalfNormal", sigma=1),
        "cluster_slopes": Prior("Normal", mu=0, sigma=1),
        "cluster_sd": Prior("HalfNormal", sigma=1),
    }


def choose_priors(
    used: list[str], scaling_constant: float, replacements: Mapping[str, Prior] | None
) -> dict[str, Prior]:
    """The priors called `used`: the defaults, with the user's checked and put in their place."""
    replacements = replacements or {}
    strays = [name for name in replacements if name not in used]
    if strays:
        raise IrtsaeError(f"This model has no prior {listing(strays)}. It has {listing(used, 20)}.")
    for name, prior in replacements.items():
        _check(name, prior)
    defaults = default_priors(scaling_constant)
    return {name: replacements.get(name, defaults[name]) for name in used}


def _check(name: str, prior: Prior) -> None:
    import pymc as pm

    if not isinstance(prior, Prior):
        raise IrtsaeError(f"Give the prior for {name!r} as irtsae.Prior('Normal', mu=0, sigma=1).")
    family = pymc_class(prior)
    # PyMC passes over a misspelt parameter in silence.
    known = [
        p.name
        for p in signature(family.dist).parameters.values()
        if p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    strays = [given for given in prior.parameters if given not in known]
    if strays:
        raise IrtsaeError(f"{prior} has no parameter {listing(strays)}. It takes {listing(known)}.")
    try:
        draws = pm.draw(
            family.dist(**prior.parameters, size=4000), random_seed=0, mode="FAST_COMPILE"
        )
    except (TypeError, ValueError, NotImplementedError) as error:
        reason = str(error).splitlines()[0]
        raise IrtsaeError(
            f"The prior {prior} for {name!r} cannot be drawn from: {reason}"
        ) from error
    low, high = _SUPPORT.get(name, (-math.inf, math.inf))
    if name in _SUPPORT:
        with pm.Model(model=None) as probe:
            variable = family(name, **prior.parameters)
        transform = probe.rvs_to_transforms[variable]
        ends = pm.math.as_tensor([-500.0, 500.0])
        if transform is not None:
            ends = transform.backward(ends, *variable.owner.inputs)
        draws = ends.eval(mode="FAST_COMPILE")
    if not (draws.min() >= low and draws.max() <= high):
        raise IrtsaeError(
            f"The prior {prior} allows {name!r} outside ({low:g}, {high:g}). "
            "Use one confined to that range, such as LogNormal, HalfNormal or Beta."
        )
