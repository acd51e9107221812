"""The PyMC graph: the items and the layers, joined by the students' responses."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from irtsae.models.integral.distribution import ItemResponses
from irtsae.models.integral.grid import MOST_SPACING
from irtsae.models.integral.op import AbilityIntegral
from irtsae.models.integral.subscale_likelihood import Alignment
from irtsae.models.integral.subscale_op import SubscaleIntegral, SubscaleResponses
from irtsae.models.items.curves import (
    binary_curves,
    partial_credit_curves,
    probability_table,
)
from irtsae.models.items.item_set import ItemParameters
from irtsae.models.items.variables import ItemVariables, build_items
from irtsae.models.layers.layer import LayerBuilder, Scales
from irtsae.models.layers.stack import Layers
from irtsae.models.layers.students import AbilityPrior
from irtsae.models.priors.prior import Prior
from irtsae.models.specification import Specification
from irtsae.models.types import Tensor, Term


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A PyMC model, with its variables at hand by role.

    Abilities are either integrated out, in the observed variable `integrated`, or they are the
    variable `abilities`. Their `prior` is in θ in the first case, and on the inner scale in the
    second. Any subscales lie along it by their `alignment`. `built_in` holds all that irtsae built,
    as against what a user adds. `layers` are this graph's built ones, and `builder` holds the terms
    that they added up.
    """

    specification: Specification
    priors: Mapping[str, Prior]
    model: pm.Model
    built_in: frozenset[Tensor]
    items: ItemVariables
    layers: Layers
    builder: LayerBuilder
    scales: Scales
    prior: AbilityPrior
    integrated: Tensor | None = None
    abilities: Tensor | None = None
    alignment: Alignment | None = None

    @property
    def added(self) -> list[Tensor]:
        """The variables, potentials and data that a user has added."""
        return [
            variable for variable in self.model.named_vars.values() if variable not in self.built_in
        ]

    @property
    def integral(self) -> AbilityIntegral:
        """The Op whose value is the sum of the logp of `integrated`."""
        return SubscaleIntegral() if self.alignment else AbilityIntegral()

    def integral_inputs(self, nodes: Tensor) -> list[Tensor]:
        spec, (*prior, shape_of), aligned = self.specification, self.prior, self.alignment
        values = _along_the_grid(spec, self.items, aligned)
        table = probability_table(spec.items, values, nodes, pt)
        data = map(pt.constant, (spec.design.student_weights, *spec.likelihood.patterns))
        of_subscales = [aligned.shifts, aligned.ratios] if aligned else []
        return [table, *prior, *of_subscales, shape_of, nodes, *data]

    def grid_penalty(self, nodes: Tensor) -> Term:
        """Cancels the false likelihood of a prior that is so narrow as to sit on one node.

        It is 0 until the spacing is `MOST_SPACING` times an SD, where the grid's check fails.
        """
        if not (self.layers.spread or self.layers.shape):
            return 0.0
        design, sds = (
            self.specification.design,
            self.builder.residual_sd / self.scales.unit * self.builder.sd_ratios,
        )
        excess = pt.maximum((nodes[1] - nodes[0]) / (MOST_SPACING * sds) - 1, 0.0)
        return -2 * (excess * np.bincount(design.cohorts[1], design.student_weights)).sum()


def build_graph(spec: Specification, priors: Mapping[str, Prior], integrated: bool) -> Graph:
    """Build the model, with abilities `integrated` out or as a variable."""
    design, observed, abilities, aligned = spec.design, None, None, None
    coords = {"item": spec.items.names, "area": spec.data.area_labels, "group": design.group_labels}
    layers = Layers.of(design, spec.items, spec.layers.options)
    with pm.Model(coords=coords, model=None) as model:
        builder = LayerBuilder(model, priors, design, spec.default_priors())
        items = build_items(builder, spec.items)
        for layer in layers:
            layer.build(builder)
        scales = _scales(builder, spec, layers)
        if integrated:
            prior = layers.students.ability_prior(
                builder, scales.theta(builder.group_level), scales.unit
            )
            if layers.subscales:
                aligned = Alignment.of(prior.means, layers.subscales.profile(builder, scales.unit))
            observed = _observe_integrated(builder, spec, items, prior, aligned)
        else:
            prior = layers.students.ability_prior(builder, builder.group_level, 1.0)
            abilities, theta = layers.students.abilities(builder, prior, scales)
            _observe(builder, spec, items, theta)
        for layer in layers:
            layer.report(builder, scales)
    built_in = frozenset(model.named_vars.values())
    return Graph(
        spec,
        dict(priors),
        model,
        built_in,
        items,
        layers,
        builder,
        scales,
        prior,
        observed,
        abilities,
        aligned,
    )


def _scales(builder: LayerBuilder, spec: Specification, layers: Layers) -> Scales:
    """Unless items fix them, θ's origin and unit are the weighted sample's mean and SD.

    The variance is the sum of the residuals', the means' within groups, and the groups' levels'.
    """
    origin, unit, level = 0.0, 1.0, builder.group_level
    shares = builder.data(spec.design.population_shares)
    if spec.items.free_location:
        origin = (shares * level).sum()
    if spec.items.free_scale:
        within = (
            builder.mean_square_ratio
            + builder.added_variance
            + layers.students.explained_variance(builder)
        )
        unit = pt.sqrt(within + (shares * (level - origin) ** 2).sum())
    return Scales(origin, unit, *map(builder.data, spec.scale))


def _along_the_grid(
    spec: Specification, items: ItemVariables, aligned: Alignment | None
) -> ItemParameters:
    values = ItemParameters(items.a, items.b, items.c, items.d)  # type: ignore[arg-type]
    return aligned.items(values, spec.items.subscale_of) if aligned else values


def _observe_integrated(
    builder: LayerBuilder,
    spec: Specification,
    parameters: ItemVariables,
    prior: AbilityPrior,
    aligned: Alignment | None,
) -> Tensor:
    """One observed variable of students by items."""
    items, responses = spec.items, spec.data.responses
    has_step = np.arange(items.max_scores.max()) < items.max_scores[:, None]
    a, b, c, d = _along_the_grid(spec, parameters, aligned)
    of_subscales = [aligned.shifts, aligned.ratios, items.subscale_of] if aligned else []
    return (SubscaleResponses if aligned else ItemResponses)(
        "responses",
        *prior,
        spec.design.student_weights,
        responses >= 0,
        items.scaling_constant * a,
        b,
        c,
        np.zeros(has_step.shape) if d is None else d,
        has_step,
        spec.first_grid.nodes,
        *of_subscales,
        observed=builder.data(responses),
        dims=(builder.dimension("student", spec.data.student_ids), "item"),
    )


def _observe(
    builder: LayerBuilder, spec: Specification, parameters: ItemVariables, theta: Tensor
) -> None:
    """An observed variable for the right/wrong responses, and one for those with partial credit."""
    items, responses = spec.items, spec.data.responses
    for name, chosen in (("responses", items.binary), ("partial_credit", items.partial)):
        rows, columns = np.nonzero(responses[:, chosen] >= 0)
        if not len(rows):
            continue
        scores = builder.data(responses[rows, chosen[columns]].astype(int))
        item = builder.data(chosen[columns])
        ability = theta[builder.data(rows)]
        slope, b = items.scaling_constant * parameters.a[item], parameters.b[item]
        if name == "responses":
            _, right = binary_curves(slope, b, parameters.c[item], ability, pt)
            pm.Bernoulli(name, p=right, observed=scores)
        elif parameters.d is not None:
            has_step = builder.data(items.has_step)[item]
            curves = partial_credit_curves(
                slope, b, parameters.d[item], has_step, ability[:, None], pt
            )
            pm.Categorical(name, p=curves[:, :, 0].T, observed=scores)
