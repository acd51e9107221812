"""Priors that can be read, replaced and saved as plain data.

A `Prior` holds the name of a PyMC distribution and its parameters, but nothing of PyMC itself, so
a saved fit can show its priors without importing PyMC or running stored code. The items and the
layers declare a `Default` for each parameter. `choose_priors` puts the user's priors in their
place, once it has checked that each can be drawn from and keeps to the parameter's range.
"""

import math
from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from irtsae.errors import IrtsaeError, listing
from irtsae.models.priors.foreign import describe, numbers_in

# One parameter of a prior: a number, or a number for each element, in order or by name.
type Values = float | tuple[float, ...] | dict[str, float]

REAL, POSITIVE, UNIT_INTERVAL = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
_SHOWN = 4  # values of a parameter that a repr lists


class Prior:
    """A continuous PyMC distribution, by name.

    A parameter is a number, another prior, or a value for each coefficient or item: a sequence in
    their order, or a mapping or pandas Series by name. Another prior is one variable, shared by
    all the coefficients or items. It may be PyMC's ``.dist()``, PreliZ's or pymc-extras'.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=Prior("HalfNormal", sigma=2))
    Normal(mu=0, sigma=HalfNormal(sigma=2))
    >>> Prior("Normal", mu={"female": 0, "ses": 0.3}, sigma=0.2)
    Normal(mu={female: 0, ses: 0.3}, sigma=0.2)
    """

    def __init__(self, distribution: str, **parameters: object) -> None:
        self.distribution = distribution
        self.parameters: dict[str, Prior | Values] = {}
        for key, value in parameters.items():
            prior = _as_prior(value)
            try:
                self.parameters[key] = prior or _plain_values(numbers_in(value))
            except (TypeError, ValueError) as error:
                raise IrtsaeError(
                    f"{key!r} of Prior({distribution!r}) must be one number, a Prior, or a number "
                    "for each coefficient or item, in their order or by name; "
                    f"got {value!r} ({error})."
                ) from error

    def __repr__(self) -> str:
        parameters = ", ".join(f"{key}={_shown(value)}" for key, value in self.parameters.items())
        return f"{self.distribution}({parameters})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)


class Elements(NamedTuple):
    """What a parameter that is a vector runs over.

    Attributes
    ----------
    dim
        Its dimension: "item", or that of some terms.
    labels
        The item or term of each number. An item is named once for each of its step contrasts.
    wider
        Longer lists that values may also be given for, such as all the items of the test.
    """

    dim: str
    labels: Sequence[str]
    wider: tuple[Sequence[str], ...] = ()


class Default(NamedTuple):
    """A parameter's prior, unless the user gives another, and the range that any must keep to.

    A parameter with `elements` is a vector, and its prior may have a value for each.
    """

    prior: Prior
    support: tuple[float, float] = REAL
    elements: Elements | None = None

    @property
    def labels(self) -> Sequence[str]:
        return self.elements.labels if self.elements else ()


def keywords(prior: Prior, labels: Sequence[str] = ()) -> dict[str, Any]:
    """A chosen prior's parameters, with values by name as arrays in the order of `labels`."""
    return {
        key: np.array([value[label] for label in labels]) if isinstance(value, dict) else value
        for key, value in prior.parameters.items()
    }


def hyperpriors(name: str, prior: Prior) -> dict[str, tuple[str, Prior]]:
    """By parameter: the name of the variable that stands for it, and that variable's prior."""
    return {k: (f"{name}_{k}", v) for k, v in prior.parameters.items() if isinstance(v, Prior)}


def from_plain(plain: Mapping[str, Any]) -> Prior:
    """The inverse of ``json.dumps(prior, default=vars)``, once parsed."""
    parameters = dict(plain["parameters"])
    for key, value in parameters.items():
        if isinstance(value, Mapping) and isinstance(value.get("parameters"), Mapping):
            parameters[key] = from_plain(value)
    return Prior(plain["distribution"], **parameters)


def pymc_class(prior: Prior) -> Any:
    """The distribution's class. Nothing else in PyMC can be reached by a name in a saved fit."""
    import pymc as pm

    family = getattr(pm.distributions.continuous, prior.distribution, None)
    if not (isinstance(family, type) and issubclass(family, pm.Continuous)):
        raise IrtsaeError(
            f"{prior.distribution!r} is not a continuous PyMC distribution. "
            "Use a name such as 'Normal', 'StudentT', 'HalfNormal', 'LogNormal' or 'Beta'."
        )
    return family


def choose_priors(
    defaults: Mapping[str, Default],
    replacements: Mapping[str, object] | None = None,
    given_items: Sequence[str] = (),
) -> dict[str, Prior]:
    """The defaults, with the user's checked and put in their place, and their values by name.

    `given_items` are the test's items before any were merged or left out.
    """
    if strays := [name for name in replacements or () if name not in defaults]:
        raise IrtsaeError(
            f"This model has no prior {listing(strays)}. It has {listing(defaults, 20)}."
        )
    priors = {name: default.prior for name, default in defaults.items()}
    for name, given in (replacements or {}).items():
        elements = defaults[name].elements
        if elements and elements.dim == "item" and given_items:
            elements = elements._replace(wider=(given_items, *elements.wider))
        try:
            prior = _as_prior(given, elements)
        except IrtsaeError as error:
            raise IrtsaeError(f"The prior for {name!r}: {error}") from error
        if prior is None:
            raise IrtsaeError(
                f"Give the prior for {name!r} as irtsae.Prior('Normal', mu=0, sigma=1), "
                "pm.Normal.dist(0, 1), a PreliZ distribution or a pymc-extras Prior."
            )
        priors[name] = _checked(name, Default(prior, defaults[name].support, elements))
    return priors


def _as_prior(value: object, elements: Elements | None = None) -> Prior | None:
    """Our prior or another library's as a `Prior`. None for anything else, such as numbers."""
    if isinstance(value, Prior):
        return value
    if (foreign := describe(value)) is None:
        return None
    family, parameters, dims = foreign
    if dims and dims != (elements and elements.dim,):
        remedy = f"Use dims={elements.dim!r} or none" if elements else "It is one number: drop dims"
        raise IrtsaeError(f"{family} cannot vary by {listing(dims)}. {remedy}.")
    return Prior(family, **parameters)


def _plain_values(value: Any) -> Values:
    """A number, numbers in order, or numbers by name. Raises TypeError or ValueError otherwise."""
    if hasattr(value, "to_series") and np.ndim(value) == 1:  # xarray
        value = value.to_series()
    if isinstance(value, pd.Series) and value.index.equals(pd.RangeIndex(len(value))):
        value = value.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(value, Mapping | pd.Series):
        named = {str(name): math.nan if pd.isna(v) else float(v) for name, v in value.items()}
        if len(named) < len(value):
            raise ValueError("a name is repeated")
        return named
    if np.ndim(value) > 1:
        raise ValueError("it has more than one dimension")
    return tuple(np.asarray(value, dtype=float).tolist()) if np.ndim(value) else float(value)


def _shown(value: Prior | Values) -> str:
    """Rounded and cut short, for reprs."""
    if isinstance(value, dict):
        parts, brackets = [f"{name}: {number:.3g}" for name, number in value.items()], "{}"
    elif isinstance(value, tuple):
        parts, brackets = [f"{number:.3g}" for number in value], "[]"
    else:
        return repr(value) if isinstance(value, Prior) else f"{value:.3g}"
    more = [f"... {len(parts) - _SHOWN} more"] * (len(parts) > _SHOWN)
    return brackets[0] + ", ".join(parts[:_SHOWN] + more) + brackets[1]


def _checked(name: str, given: Default) -> Prior:
    """The `given` prior with its values by name, once it and its hyperpriors have been tried."""
    family, parameters = pymc_class(given.prior), dict(given.prior.parameters)
    for key, value in parameters.items():
        if isinstance(value, Prior):
            parameters[key] = _checked(f"{name}_{key}", Default(value))
        elif isinstance(value, tuple | dict):
            parameters[key] = _by_name(value, given.elements, key, name)
    prior = Prior(given.prior.distribution, **parameters)
    # PyMC passes over a misspelt parameter in silence.
    taken = signature(family.dist).parameters.values()
    known = [p.name for p in taken if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if strays := [key for key in parameters if key not in known]:
        raise IrtsaeError(f"{prior} has no parameter {listing(strays)}. It takes {listing(known)}.")
    _require_support(name, prior, given.support, given.labels)
    return prior


def _by_name(
    values: tuple[float, ...] | dict[str, float], elements: Elements | None, key: str, name: str
) -> dict[str, float]:
    """The value of each element, for the parameter `key` of the prior for `name`."""
    where = f"{key!r} of the prior for {name!r}"
    if elements is None:
        raise IrtsaeError(f"{where} must be one number, as {name!r} is; got {_shown(values)}.")
    needed, kind = list(dict.fromkeys(elements.labels)), elements.dim.rpartition("_")[2]
    if isinstance(values, tuple):
        by_length = {len(labels): labels for labels in (*elements.wider, needed)}
        if len(values) not in by_length:
            others = " or ".join(str(n) for n in sorted(by_length) if n != len(needed))
            raise IrtsaeError(
                f"{where} has {len(values)} value(s), and applies to {len(needed)} {kind}(s): "
                f"{listing(needed, 20)}. Give one number, or one for each of those"
                + (f", or one for each of the test's {others} items." if others else ".")
            )
        values = dict(zip(by_length[len(values)], values, strict=True))
    known = set(needed).union(*elements.wider)
    if strays := [label for label in values if label not in known]:
        raise IrtsaeError(
            f"{where} names {listing(strays)}, but the model has no such {kind}. "
            f"Use the names {listing(needed, 20)}."
        )
    if absent := [label for label in needed if math.isnan(values.get(label, math.nan))]:
        raise IrtsaeError(
            f"{where} has no value for the {kind}(s) {listing(absent)}. Give one by name for each "
            f"of {listing(needed, 20)}."
        )
    return {label: values[label] for label in needed}


def _arguments(prior: Prior, labels: Sequence[str] = ()) -> dict[str, Any]:
    """Its `keywords`, with an unnamed PyMC variable in place of each hyperprior."""
    return {
        key: pymc_class(value).dist(**_arguments(value)) if isinstance(value, Prior) else value
        for key, value in keywords(prior, labels).items()
    }


def _require_support(
    name: str, prior: Prior, support: tuple[float, float], labels: Sequence[str]
) -> None:
    """Refuse a prior that cannot be drawn from, or that lets the sampler leave `support`.

    Draws would miss a thin tail beyond the range. So a bounded parameter is judged by where PyMC's
    transform takes the far ends of the unconstrained scale.
    """
    import pymc as pm

    family, (low, high) = pymc_class(prior), support
    try:
        variable = family.dist(**_arguments(prior, labels), size=(10, max(len(labels), 1)))
        reached = pm.draw(variable, random_seed=0, mode="FAST_COMPILE")
    except (TypeError, ValueError, NotImplementedError) as error:
        raise IrtsaeError(
            f"The prior {prior} for {name!r} cannot be drawn from: {str(error).splitlines()[0]}"
        ) from error
    if support != REAL:
        with pm.Model(model=None) as probe:
            variable = family(name, **_arguments(prior, labels))
        ends = pm.math.as_tensor([[-500.0], [500.0]])
        if (transform := probe.rvs_to_transforms[variable]) is not None:
            ends = transform.backward(ends, *variable.owner.inputs)
        reached = ends.eval(mode="FAST_COMPILE")
    if not (reached.min() >= low and reached.max() <= high):
        raise IrtsaeError(
            f"The prior {prior} allows {name!r} outside ({low:g}, {high:g}). "
            "Use one confined to that range, such as LogNormal, HalfNormal or Beta."
        )
