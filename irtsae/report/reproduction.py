"""What it takes to repeat a run: the versions, the sampler's settings, and a script.

The script's keywords come from the signature of `JointModel`, with the values that the model has
under the same names. So a new keyword needs no line here, unless it gives a table.
"""

import inspect
import json
import platform
from importlib.metadata import version

import numpy as np

from irtsae.errors import listing
from irtsae.inference.fit import Fit
from irtsae.models.joint import JointModel
from irtsae.models.priors.prior import Prior, Values

_LIBRARIES = ("pymc", "pytensor", "numba", "arviz", "numpy", "scipy", "pandas")
_SIZES_NEEDED = "a new model needs the same subgroup_sizes, or the population means that gave them"


def versions(fit: Fit) -> dict[str, str]:
    """The version that sampled, which a saved fit records, and those that write the report."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("irtsae", *_LIBRARIES))
    return {
        "sampled by": f"irtsae {fit.idata['posterior'].attrs['irtsae_version']}",
        "report written with": f"Python {platform.python_version()}, {libraries}",
        "platform": f"{platform.system()} {platform.machine()}",
    }


def settings(fit: Fit) -> dict[str, object]:
    """The settings that the sampler ended with, and the model's keywords."""
    posterior, model = fit.idata["posterior"], fit.model
    attrs, sizes = posterior.attrs, posterior.sizes
    facts = {
        "random seed": str(attrs["random_seed"]),
        "draws": f"{sizes['chain']} × {sizes['draw']:,}, after {attrs['tune']:,} of warm-up",
        "target acceptance": f"{attrs['target_accept']:g}",
        **_keywords(model),
    }
    if "grid" in attrs:
        low, high, nodes = attrs["grid"]
        facts["ability grid"] = f"{nodes:.0f} nodes from {low:.2f} to {high:.2f}"
    if counted := _with_population_shares(model):
        facts["subgroup sizes"] = f"the population's for {', '.join(counted)}: {_SIZES_NEEDED}"
    return facts


def script(fit: Fit, max_se: float | None = None) -> str:
    """Python that samples again, from the data in the saved fit."""
    attrs = fit.idata["posterior"].attrs
    asked = json.loads(attrs.get("arguments", "{}"))
    asked["random_seed"] = int(attrs["random_seed"])
    given = [f"{name}={value!r}" for name, value in asked.items() if value is not None]
    lines = [
        "import irtsae",
        "",
        'saved = irtsae.load("fit.nc")  # as written by fit.save("fit.nc")',
        *_model_lines(fit.model),
        "fit = irtsae.sample(",
        f"    model, {', '.join(given)}",
        ")",
    ]
    if max_se is not None:
        lines.append(f"fit.areas(max_se={float(max_se)!r})  # also for write_report")
    return "\n".join(lines)


def _keywords(model: JointModel) -> dict[str, object]:
    """The keywords of `JointModel` that are in force, but for the data, the priors and tables."""
    design, items = model.specification.design, model.specification.items
    values = {
        name: getattr(model, name, None) for name in inspect.signature(JointModel).parameters
    } | {
        "data": None,
        "priors": None,
        # These are no attributes of the model, so they are read from what it made of them.
        "population_means": bool(np.isfinite(design.student_terms.population_means).any()),
        "impute_area_covariates": design.area_terms.imputed is not None,
        "item_model": _item_model(model),
        "scaling_constant": items.scaling_constant,
        "subscales": items.subscales and items.subscales.column,
        "subscale_weights": model.subscales,
    }
    return {name: value for name, value in values.items() if value}


def _model_lines(model: JointModel) -> list[str]:
    """A call of `JointModel`; or the saved model, where the call would need a table."""
    keywords, counted = _keywords(model), _with_population_shares(model)
    arguments = [f"{name}={value!r}" for name, value in keywords.items()]
    tables = {
        "items": "item_model" not in keywords or model.subscales,
        "subgroups' shares": counted,
        "neighbours": model.specification.design.structure.neighbours,
    }
    if any(tables.values()):
        held = " and ".join(name for name in tables if tables[name])
        shares = [
            f"# The shares of {listing(counted)} are the population's:",
            f"# {_SIZES_NEEDED}.",
        ]
        lines = [f"model = saved.model  # with its {held}", f"# {', '.join(arguments)}"]
        return lines + shares * bool(counted)
    arguments.append("dependent_items='keep-all'")  # the saved data hold just the fitted items
    defaults = model.specification.default_priors()
    changed = {name: prior for name, prior in model.priors.items() if prior != defaults[name].prior}
    if changed:
        arguments.append(f"priors={_prior_code(changed)}")
    data = "    saved.model.data,  # or your irtsae.Assessment(...)"
    return ["model = irtsae.JointModel(", data, *(f"    {text}," for text in arguments), ")"]


def _with_population_shares(model: JointModel) -> list[str]:
    """The variables whose subgroups have the population's shares."""
    parts = model.specification.design.subgroups
    return [part.variable for part in parts if np.isfinite(part.known_shares).any()]


def _prior_code(prior: Prior | Values | dict[str, Prior]) -> str:
    """Python for a prior, for one of its values, or for a mapping of either."""
    if isinstance(prior, dict):
        return f"{{{', '.join(f'{name!r}: {_prior_code(v)}' for name, v in prior.items())}}}"
    if not isinstance(prior, Prior):
        return repr(prior) if np.isfinite(prior) else f"float('{prior}')"
    values = "".join(f", {key}={_prior_code(value)}" for key, value in prior.parameters.items())
    return f"irtsae.Prior({prior.distribution!r}{values})"


def _item_model(model: JointModel) -> str | None:
    """The `item_model` that gives these items without an item table, if there is one."""
    items = model.specification.items
    kinds = set(items.models[items.binary]) or {"rasch" if items.shared_slope.any() else "3pl"}
    kind = str(min(kinds))
    plain = (
        len(kinds) == 1
        and kind != "gpcm"
        and items.free_scale
        and (items.shared_slope == (kind == "rasch")).all()
        and np.isnan(items.fixed.c[items.models == "3pl"]).all()
        and np.isnan(items.fixed.d[items.has_step]).all()
        and (items.max_scores == model.data.max_scores).all()
    )
    return kind if plain else None
