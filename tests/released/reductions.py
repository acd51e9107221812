"""Every table that is read from a fit."""

import irtsae
from tests.released.designs import without_cautions
from tests.released.references import EXACT, KERNEL, columns, numbers, table

_VERDICTS = ("p_value", "flagged")  # counts of replicates, which a last digit can change


def cuts(fit):
    mean, sd = fit.model.scale
    return [mean - sd, mean + sd / 2]


def deterministic(fit):
    """Tables that are arithmetic on the draws."""
    data, (mean, sd), report = fit.model.data, fit.model.scale, fit.diagnostics()
    with without_cautions():
        frames = {
            "areas": fit.areas(),
            "areas, with options": fit.areas(prob=0.8, max_se=sd / 4, benchmark=mean + 5),
            "aggregate": fit.aggregate(),
            "aggregate by mapping": fit.aggregate({name: name[:2] for name in data.area_labels}),
            "ranks": fit.ranks(),
            "exceedance": fit.exceedance(mean + 10),
            "exceedance of an area": fit.exceedance(area=data.area_labels[0]),
            "items": fit.items(),
            "coefficients": fit.coefficients(),
            "diagnostics": report.table,
        }
        if data.area is not None:
            frames["aggregate by column"] = fit.aggregate("region")
    facts = ("divergences", "converged", "mixed", "max_r_hat", "min_ess")
    return {name: table(frame) for name, frame in frames.items()} | {
        "convergence": {name: numbers(getattr(report, name)) for name in facts},
        "partial": fit.partial,
    }


def seeded(fit):
    """Tables that draw abilities. No release promises a seed's draws, so of those that show the
    draws, only the columns are held."""
    found = {
        "levels": columns(fit.levels(cuts(fit))),
        "percentiles": columns(fit.percentiles()),
        "plausible values": columns(fit.plausible_values()),
    }
    with without_cautions():
        for name in ("joint", "areas", "covariates"):
            values = fit.plausible_values(2, conditioning=name, random_seed=7)
            found[f"plausible values, {name}"] = columns(values)
        if fit.model.data.area is not None:
            comparison = irtsae.compare_with_eblup(fit, plausible_values=20, method="reml")
            methods = irtsae.compare_methods(fit, plausible_values=3, method="reml")
            found |= {
                "comparison": table(comparison.table, KERNEL),
                "its Fay-Herriot table": table(comparison.fay_herriot.table, KERNEL),
                "its coefficients": table(comparison.fay_herriot.coefficients, KERNEL),
                "methods": table(methods.table, KERNEL, ["caution"]),
                "methods by area": columns(methods.by_area),
            }
    return found


def checked(fit):
    """The tables of the checks that read the draws."""
    checks = irtsae.checks
    with without_cautions():
        results = [
            (checks.posterior_predictive(fit, replicates=50), KERNEL),
            (checks.item_fit(fit, replicates=50), KERNEL),
            (checks.prior_sensitivity(fit), 1000 * EXACT),  # smoothed weights lose some digits
        ]
        if fit.model.data.area is not None:
            comparison = irtsae.compare_with_eblup(fit, plausible_values=20, method="reml")
            results.append((checks.area_layer(fit, comparison), KERNEL))
        loo, pointwise = checks.loo(fit), checks.log_likelihood(fit)["log_likelihood"]["responses"]
    found = {check.name: table(check.table, error, _VERDICTS) for check, error in results}
    return found | {
        "loo": {name: numbers(getattr(loo, name), KERNEL) for name in ("elpd", "se")},
        "log-likelihood": [*pointwise.dims],
        "mean log-likelihood": numbers(pointwise.mean(("chain", "draw")), KERNEL),
    }


def refitted(fit):
    """The columns of the tables that start again from the model, and the order of the checks."""
    with without_cautions():
        stages = irtsae.two_stage(fit.model, plausible_values=2, random_seed=1)
        suite = irtsae.checks.run_all(fit)
        frames = {
            "two-stage": stages.table,
            "two-stage Fay-Herriot": stages.fay_herriot.table,
            "two-stage items": stages.items(),
            "two-stage coefficients": stages.coefficients(),
            "two-stage plausible values": stages.plausible_values(),
        }
    found = {name: columns(frame) for name, frame in frames.items()}
    return found | {f"check {k}": {c.name: columns(c.table)} for k, c in enumerate(suite)}
