"""The joint model that users build and inspect."""

import pickle
from collections.abc import Mapping, Sequence
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.data.covariates.formulas import formula_columns
from irtsae.data.files.names import Patterns
from irtsae.data.files.tables import Source
from irtsae.data.geography.neighbours import Neighbours
from irtsae.data.merging import Merges
from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, keeps_warnings, require_choice, warn
from irtsae.models.calibration.dependent_items import independent_items
from irtsae.models.calibration.subscale_correlations import require_general_ability
from irtsae.models.items.item_table import item_set
from irtsae.models.items.scale_checks import reporting_scale
from irtsae.models.items.subscaling import Weights
from irtsae.models.layers.stack import Options, read_design
from irtsae.models.priors.prior import Prior, choose_priors
from irtsae.models.specification import Specification

if TYPE_CHECKING:
    import pymc as pm

    from irtsae.models.graph import Graph


def _part(path: str) -> Any:
    """A read-only attribute of a model, which is this one of its specification."""
    return property(attrgetter(f"specification.{path}"))


def _option(keyword: str) -> Any:
    return property(lambda model: model.specification.layers.options[keyword])


class JointModel(Summarised):
    """Item responses, a latent regression and a Fay-Herriot area layer in one PyMC graph.

    Building a model checks it; nothing is compiled or sampled until `irtsae.sample`.

    Parameters
    ----------
    data
        The students, their responses and their areas.
    student_formula
        Student covariates of the latent regression, such as ``"female + C(grade)"``. Students
        with a missing covariate are kept, with a missing indicator.
    area_formula
        Area covariates of the Fay-Herriot layer: columns of the areas table, or student columns
        that are constant within each area.
    population_means
        Whether the areas table's columns named like the student terms are population means.
    item_model : {"3pl", "2pl", "rasch"}, optional
        The model of right/wrong items. By default it is the one that an item's values in
        `item_table` imply, or else the agency's under a preset, or else the 3PL. Items scored
        0, 1, 2, ... are partial credit.
    item_table
        A frame or file with a column ``item`` and, each optional, ``model`` and fixed values
        ``a``, ``b``, ``c``, ``d1``, ``d2``, ... Step k sits at ``b - dk``. An empty cell is
        estimated. Fixed difficulties put all estimates on their scale.
    scaling_constant
        D in ``logistic(D a (θ - b))``: 1.7 for most published tables. A table that tells its
        own keeps it.
    scale
        ``(mean, sd)``: scores are ``mean + sd * θ``. By default the item table's, or (500, 100).
    priors
        Replacements for any of `priors`, such as ``{"c": Prior("Beta", alpha=2, beta=20)}``.
        PyMC's ``.dist()``, PreliZ distributions and pymc-extras priors are converted to `Prior`.
    abilities : {"integrated", "sampled"}
        Integrate each student's ability out, or keep it in the graph as ``theta``. The posterior
        is the same; the second is slower, and is the form to extend.
    dependent_items : {"stop", "merge", "keep-one", "keep-all"}
        What to do with items that the responses show to depend on each other, such as a derived
        score and its parts. "stop" refuses those that would bend the scale or stall the sampler,
        and warns of the rest. "merge" sums each set into one partial-credit item, "keep-one"
        keeps one item of each, and "keep-all" only warns.
    merge_items
        Items to merge in any case, as in ``"Q1A+Q1B,Q7+Q8"``.
    spread : {"varying", "common"}
        Whether each area has its own SD, shrunk towards a regression on its mean.
    shape : {"flexible", "normal"}
        Whether ability within areas may be skewed, heavy-tailed or two-peaked. Areas share one
        shape, from which those of 200 students or more may depart.
    subgroups
        Student or school columns that divide each area, as in ``"female,public"``. See
        `Fit.subgroups` and `Fit.gaps`.
    subgroup_sizes
        A frame or file of population counts: the area column, any of the columns `subgroups`, and
        the number of students. Without it the subgroups' shares are the weighted sample's.
    context
        Whether an area's means of the student terms predict its level. They are the
        `population_means` if those are given, and otherwise latent behind the sample's.
    regions
        A column of the areas table, whose regions each get a random effect. See `Fit.regions`.
    neighbours
        Pairs of neighbouring areas with an optional column ``weight``, an adjacency matrix, a .gal
        file, or boundaries, as a frame or a path. Neighbours then share part of their effects, by
        the BYM2 model.
    area_effects : {"normal", "student-t"}
        The distribution of the areas' effects, where heavy tails shrink unusual areas less.
    impute_area_covariates
        Keep areas with missing covariates. Those are predicted from the area's others, and the
        error of that joins the area's variance.
    subscales
        A column of `item_table` that gives each item's subscale or subject. Each is then an
        ability of its own, and they correlate. See `Fit.subscales`.
    subscale_weights
        Each subscale's weight in the composite, which `Fit.areas` and the other tables then
        describe: a mapping by name, or text such as ``"number=2,geometry=1"``. They are scaled
        to sum to 1, and are equal by default.

    Attributes
    ----------
    data : Assessment
        A copy of the data given, if any items were merged or left out.
    pymc_model : pymc.Model
    priors : dict of str to Prior
    warnings : tuple of str
        What building the model warned of. The report repeats it.
    specification, graph
        The model as numbers and as PyMC variables, for irtsae's own use. Their parts may change
        between releases.
    """

    warnings: tuple[str, ...] = ()

    @keeps_warnings
    def __init__(
        self,
        data: Assessment,
        *,
        student_formula: str | None = None,
        area_formula: str | None = None,
        population_means: bool = False,
        item_model: str | None = None,
        item_table: Source | None = None,
        scaling_constant: float = 1.0,
        scale: Sequence[float] | None = None,
        priors: Mapping[str, object] | None = None,
        abilities: str = "integrated",
        dependent_items: str = "stop",
        merge_items: Merges | None = None,
        spread: str = "varying",
        shape: str = "flexible",
        subgroups: Patterns | None = None,
        subgroup_sizes: Source | None = None,
        context: bool = False,
        regions: str | None = None,
        neighbours: Neighbours | None = None,
        area_effects: str = "normal",
        impute_area_covariates: bool = False,
        subscales: str | None = None,
        subscale_weights: Weights | None = None,
    ) -> None:
        keywords = dict(locals())  # each layer reads and checks those that are its own
        if not isinstance(data, Assessment):
            raise IrtsaeError("JointModel takes an irtsae.Assessment(students, items=...) first.")
        require_choice("abilities", abilities, ("integrated", "sampled"))
        options = Options.of(keywords)
        items = item_set(
            data, item_model, item_table, scaling_constant, subscales, subscale_weights
        )
        scale = reporting_scale(scale, items)
        if abilities == "sampled" and items.n_subscales > 1:
            raise IrtsaeError(
                "subscales cannot be used with abilities='sampled'. Leave that out, and draw the "
                "abilities with fit.plausible_values()."
            )
        given = data.item_names
        data, items = independent_items(data, items, treatment=dependent_items, merges=merge_items)
        design = read_design(data, keywords)
        require_general_ability(design, items)
        self.specification = Specification.of(design, items, scale, options)
        self.priors = choose_priors(self.specification.default_priors(), priors, given)
        self.abilities = abilities
        if abilities == "sampled" and np.ptp(design.student_weights) > 1e-6:
            raise IrtsaeError(
                f"The weights in {data.weight!r} differ within a school or area. They apply "
                "after ability is integrated out, so use abilities='integrated' or no weight."
            )
        for layer in self.specification.layers:
            for caution in layer.cautions():
                warn(caution)

    @property
    def data(self) -> Assessment:
        return self.specification.data

    @property
    def student_columns(self) -> list[str]:
        """The columns that the model reads from the students, where they have them."""
        formulas = formula_columns(self.student_formula) + formula_columns(self.area_formula)
        return [*formulas, *self.subgroups, *filter(None, [self.regions])]

    # The options as the model has them, which a saved fit gives back too.
    scale = _part("scale")
    student_formula = _part("design.student_terms.formula")
    area_formula = _part("design.area_terms.formula")
    context = _part("design.structure.context")
    spread, shape, area_effects = map(_option, ("spread", "shape", "area_effects"))

    @property
    def subgroups(self) -> list[str]:
        return [part.variable for part in self.specification.design.subgroups]

    @property
    def subscales(self) -> dict[str, float]:
        """Each subscale's weight in the composite; empty without any."""
        scales = self.specification.items.subscales
        return dict(zip(scales.labels, scales.weights.tolist(), strict=True)) if scales else {}

    @property
    def regions(self) -> str | None:
        regions = self.specification.design.structure.regions
        return regions.column if regions else None

    @property
    def pymc_model(self) -> "pm.Model":
        """An ordinary `pymc.Model`. Variables added to it are sampled with the rest."""
        return self.graph.model

    @cached_property
    def graph(self) -> "Graph":
        from irtsae.models.graph import build_graph

        return build_graph(self.specification, self.priors, self.abilities == "integrated")

    def __getstate__(self) -> dict[str, object] | bytes:
        """A graph is built again when it is needed, unless a user has added to it."""
        state = dict(vars(self))
        if "graph" in state and self.graph.added:
            import cloudpickle  # PyMC's own choice: its models hold local functions

            return cloudpickle.dumps(state)
        state.pop("graph", None)
        return state

    def __setstate__(self, state: dict[str, object] | bytes) -> None:
        vars(self).update(pickle.loads(state) if isinstance(state, bytes) else state)

    def _summary(self) -> Summary:
        priors = {f"prior: {name}": prior for name, prior in self.priors.items()}
        facts = {**self.specification.facts(), **priors}
        return Summary(f"JointModel, abilities {self.abilities}", facts)


def restored_model(spec: Specification, priors: dict[str, Prior], abilities: str) -> JointModel:
    """A model from parts that were checked when it was first built."""
    model = JointModel.__new__(JointModel)
    model.specification, model.priors, model.abilities = spec, priors, abilities
    return model
