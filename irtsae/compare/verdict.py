"""How the posterior and the EBLUP differ, and why, in words."""

import numpy as np
import pandas as pd

from irtsae.compare.area_route import AreaRoute
from irtsae.errors import listing
from irtsae.inference.fit import Fit

_CLOSE = 0.3  # root mean square difference, in standard errors of the EBLUP
_SIMILAR = (0.85, 1 / 0.85)  # median ratio of the MSEs
_FEW_AREAS = 30  # beyond the coefficients; σ²_u is then known to no better than a quarter
_NOTABLE_SHARE = 0.1
_TINY_AREA = 5
_ALIKE = 0.85  # the ratio of a narrow area's SD to a wide one's
_NOT_NORMAL = 1.1  # a shape's information on its location, over the normal's


def headline(table: pd.DataFrame) -> dict[str, float]:
    """The size of the disagreement over all areas."""
    return {
        "rms_difference": float(np.sqrt((table["standardised_difference"] ** 2).mean())),
        "mse_ratio": float(table["mse_ratio"].median()),
    }


def verdict(fit: Fit, table: pd.DataFrame, route: AreaRoute, drawn: bool) -> str:
    """What undermines the comparison, then its result, then the causes that apply.

    `drawn` tells a number of plausible values from their limit.
    """
    gap, ratio = headline(table).values()
    agree = gap <= _CLOSE and _SIMILAR[0] <= ratio <= _SIMILAR[1]
    sentences = [] if fit.converged else ["The fit has not converged, so do not rely on this."]
    sentences.append(
        f"The posterior and the EBLUP {'agree' if agree else 'differ'}: their estimates are "
        f"{gap:.2f} standard errors apart (root mean square), and the posterior variance is "
        f"{ratio:.2f} times the EBLUP's MSE (median)."
    )
    reasons = [*route.cautions, *_model_reasons(fit), *_sample_reasons(fit, table, drawn)]
    if not (agree or reasons):
        reasons = ["No usual cause applies. Check both models' residuals before publishing."]
    distance = table["standardised_difference"].abs()
    if len(far := distance[distance > 1].sort_values(ascending=False)):
        labels = listing(table["area"][far.index], 3)
        reasons.append(f"They are over one standard error apart in {labels}.")
    return " ".join([*sentences, *reasons, *route.notes])


def subscale_verdict(table: pd.DataFrame) -> str:
    """On the table of `Comparison.subscales`."""
    ratios = table.dropna(subset="mse_ratio").groupby("subscale", sort=False)["mse_ratio"].median()
    if len(ratios) < 2:
        return ""
    found = ", ".join(f"{ratio:.2f} in {label!r}" for label, ratio in ratios.items())
    return (
        "A subscale's EBLUP uses its own items, and the posterior the others' too: the ratio of "
        f"their MSEs is {found}."
    )


def _model_reasons(fit: Fit) -> list[str]:
    design, reasons = fit.model.specification.design, []
    if not design.unknown_means.all():
        reasons.append(
            "Only the posterior uses the known population means, to correct each sample's "
            "covariates, so its variance should be the smaller."
        )
    if design.clustered:
        reasons.append(
            "The posterior models each school's effect, while the direct variances come from the "
            "spread of a few school means."
        )
    spread = fit.model.specification.layers.spread
    if spread and spread.by_area:
        ratios = spread.area_ratios(fit.draws.values).mean(axis=0)
        if (low := np.quantile(ratios, 0.1)) < _ALIKE * (high := np.quantile(ratios, 0.9)):
            reasons.append(
                f"The posterior gives each area its own SD, mostly {low:.2f} to {high:.2f} times "
                "the typical one, and its g1 follows that; pooled direct variances do not."
            )
    if shape := fit.model.specification.layers.shape:
        typical = shape.of_areas(fit.draws.means(shape.state_names()))
        if typical._replace(rows=typical.rows[:1]).sharpness() > _NOT_NORMAL:
            reasons.append(
                "Abilities are not normal, and the posterior weighs each student by that shape, "
                "while a direct estimate is their plain mean."
            )
    return reasons


def _sample_reasons(fit: Fit, table: pd.DataFrame, drawn: bool) -> list[str]:
    sampled, reasons = table[table["direct"].notna()], []
    if len(sampled) - fit.model.specification.design.area_terms.values.shape[1] - 1 < _FEW_AREAS:
        reasons.append(
            f"With {len(sampled)} sampled areas the variance between them is uncertain: the "
            "posterior averages over it and its prior, while the EBLUP corrects one estimate."
        )
    if (tiny := int((sampled["n"] < _TINY_AREA).sum())) > _NOTABLE_SHARE * len(sampled):
        reasons.append(
            f"{tiny:,} area(s) have under {_TINY_AREA} students, whose direct estimates are "
            "further from normal than Fay-Herriot assumes."
        )
    if (share := (table["posterior_rest"] / table["mse"]).median()) > _NOTABLE_SHARE:
        reasons.append(
            f"Items, student regression and scale make up {share:.0%} of the posterior variance; "
            "Fay-Herriot takes that shared error as independent between areas."
        )
    remedy = "leave out plausible_values to remove it" if drawn else "more draws would reduce it"
    if (noise := np.sqrt((table["eblup_mcse"] ** 2 / table["eblup_mse"]).mean())) > _CLOSE / 2:
        reasons.append(
            f"Chance in the plausible values accounts for {noise:.2f} standard errors; {remedy}."
        )
    return reasons
