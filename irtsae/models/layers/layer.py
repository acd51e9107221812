"""What a layer is: one structure of the population, such as schools, regions or heavy tails.

A layer is one class, which answers for itself:

- what input it takes from the keywords of `JointModel` (`keyword`, `read`), and when it `applies`;
- which `variables` it has, in a table from which the priors, `Fit.coefficients` and the
  diagnostics follow;
- what it adds to the mean and the spread of ability (`build`), and what users read of it
  (`report`);
- what it adds to an area that the fit lacks (`new_areas`, `outside`);
- what a saved fit keeps of it (`stored`, `restore`).

`Layer` gives the answers of a layer with nothing to add. `regions.py` is a short, complete example.
Only a layer's own file knows its variables' names: other code reads them through its methods, from
the posterior at one draw or at many.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.data.covariates.imputation import Imputed
from irtsae.data.files.tables import Table
from irtsae.errors import IrtsaeError
from irtsae.models.builder import Builder, Dims
from irtsae.models.design.design import Design
from irtsae.models.items.item_set import ItemSet
from irtsae.models.priors.prior import REAL, Default, Elements, Prior
from irtsae.models.types import Draw, Tensor, Term

# Values by name: the keywords of `JointModel`, or the fields of a `Design` and its `Structure`.
type Inputs = dict[str, Any]

SLOPES = Prior("Normal", mu=0, sigma=1)  # of regression coefficients, per SD of their covariate
# Of σ_u, σ_v and their like. With few areas, a prior with mass at 0 makes intervals too short; this
# one vanishes there in proportion to the SD (Chung, Rabe-Hesketh, Dorie, Gelman and Liu, 2013).
EFFECT_SD = Prior("Gamma", alpha=2, beta=2)


class Variable(NamedTuple):
    """A row of a layer's table of variables.

    Attributes
    ----------
    name
        As in `Fit.idata`.
    role
        `Fit.coefficients` lists a "coefficient" or an "sd", with its `meaning`. An "inner" variable
        only makes up others, by which its convergence is judged. An "other" is judged as it is.
    prior, support, elements
        Of a parameter: see `Default`. Users replace the prior by the variable's name.
    when
        Whether this model has the variable.
    state
        Whether the students' distributions of ability at a draw are computed from it.
    """

    name: str
    role: Literal["coefficient", "sd", "inner", "other"]
    meaning: str
    prior: Prior | None = None
    support: tuple[float, float] = REAL
    elements: Elements | None = None
    when: object = True
    state: bool = False


class Scales(NamedTuple):
    """The three scales of ability, and the maps between them.

    The layers' variables are on an *inner* scale, with intercept 0 and residual SD 1 unless fixed
    items say otherwise. Then θ = (inner − origin) / unit, and score = mean + sd θ.
    """

    origin: Term
    unit: Term
    mean: Tensor
    sd: Tensor

    def theta(self, inner: Term) -> Tensor:
        return (inner - self.origin) / self.unit

    def score(self, inner: Term) -> Tensor:
        return self.mean + self.sd * self.theta(inner)

    def points(self, difference: Term) -> Tensor:
        """A difference on the inner scale, such as an SD or a slope, in scores."""
        return self.sd / self.unit * difference


@dataclass
class LayerBuilder(Builder):
    """The distribution of ability on the inner scale, as the layers add to it in turn.

        area_level    = β_0 + prediction + site_effect + an effect of the area itself, of variance
                        σ²_u variance_ratio + lasting_variance + passing_variance
        sample_level  = area_level + a sampling error
        group_level   = sample_level + group_offset + group_effect
        ability       = group_level + (x − x̄_g)ᵀΓ + Σ student_effects + a residual, with the SD
                        residual_sd × sd_ratios and one of the `shapes`

    A layer adds to a term on the right, so it must come before the layer that forms the left.

    Attributes
    ----------
    prediction, prediction_at_zero
        By area, from covariates; and its value where those are 0, which β_0 reports.
    site_effect, variance_ratio, lasting_variance
        By site: the same at all of its times. `passing_variance` is by area.
    area_level, sample_level
        By area and by sampled area.
    group_offset, group_effect
        By group: what its students' covariates and subgroups explain, and what is its own.
    student_effects
        By student, each with a weighted mean of 0 in every group.
    sd_ratios
        By cohort.
    shapes
        The rows of `Shapes` and each student's among them. None stands for the normal.
    added_variance
        What else counts in the variance of ability that is θ's unit.
    """

    design: Design
    defaults: Mapping[str, Default]
    prediction: Term = 0.0
    prediction_at_zero: Term = 0.0
    site_effect: Term = 0.0
    variance_ratio: Term = 1.0
    lasting_variance: Term = 0.0
    passing_variance: Term = 0.0
    area_level: Tensor = None
    sample_level: Tensor = None
    group_offset: Term = 0.0
    group_effect: Term = 0.0
    student_effects: list[Tensor] = field(default_factory=list)
    residual_sd: Term = 1.0
    sd_ratios: Term = 1.0
    shapes: tuple[Tensor, np.ndarray] | None = None
    added_variance: Term = 0.0

    def declared(self, name: str, dims: Dims = None, otherwise: float | None = None) -> Tensor:
        """The parameter that a layer's table declares, or `otherwise` if this model lacks it."""
        if name not in self.defaults:
            return otherwise
        if elements := self.defaults[name].elements:
            dims = self.dimension(elements.dim, elements.labels)
        return self.parameter(name, dims=dims)

    def sites(self) -> str:
        """The dimension of the areas, whatever the time."""
        return self.dimension("site", self.design.data.site_labels)

    def sampled_areas(self) -> str:
        labels = [self.design.data.area_labels[d] for d in self.design.sampled_areas]
        return self.dimension("sampled_area", labels)

    def add_imputation_error(self, imputed: Imputed, lasting: bool, slopes: Tensor) -> None:
        """Integrate imputed covariates out: errors of covariance S add βᵀSβ to an area's variance.

        `lasting` errors are the same at all of a site's times.
        """
        errors = self.data(imputed.errors.reshape(len(imputed.errors), -1))
        by_pattern = errors @ (slopes[:, None] * slopes[None, :]).ravel()
        if lasting:
            by_site = self.design.data.area_times.unstack(imputed.pattern)[:, 0]
            self.lasting_variance += by_pattern[by_site]
        else:
            self.passing_variance += by_pattern[imputed.pattern]

    @cached_property
    def group_level(self) -> Tensor:
        """The weighted mean of its students' mean abilities. The first use fixes it."""
        level = self.sample_level
        if self.design.clustered:
            level = level[self.data(self.design.group_parent)]
        return level + self.group_offset + self.group_effect

    @cached_property
    def mean_square_ratio(self) -> Term:
        """Of `sd_ratios`, over the weighted sample. The first use fixes it."""
        if isinstance(self.sd_ratios, float):
            return self.sd_ratios**2
        weights = np.bincount(self.design.cohorts[1], self.design.data.weights)
        return (weights / weights.sum() * self.sd_ratios**2).sum()


class NewAreas(NamedTuple):
    """For each sampled area, on the inner scale: its students' level as fitted, and the normal
    distribution of that level in a new area with the same covariates, place and sample.

    Its variance has a part that is the area's `effect`, one that is `lasting` over all of a
    site's times, and one that is `passing`. The first two are still to be multiplied by the square
    of the time's `ratio`.
    """

    fitted: np.ndarray | float = 0.0
    mean: np.ndarray | float = 0.0
    effect: np.ndarray | float = 0.0
    lasting: np.ndarray | float = 0.0
    passing: np.ndarray | float = 0.0
    ratio: np.ndarray | float = 1.0

    @property
    def variance(self) -> np.ndarray | float:
        return self.ratio**2 * (self.effect + self.lasting) + self.passing


class Outside(NamedTuple):
    """Areas that a fit lacks: their rows, their labels, the `values` of the area terms, and their
    `positions` in a table that runs through any times."""

    table: Table
    labels: list[str]
    values: np.ndarray
    positions: np.ndarray


class Stored(NamedTuple):
    """Part of a saved fit: values for JSON, and arrays with the names of their dimensions."""

    facts: dict[str, Any]
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]]

    def array(self, name: str) -> np.ndarray:
        return self.arrays[name][1]


@dataclass(eq=False, repr=False)
class Layer:
    """One structure of the population.

    Each graph has its own instances, on which `build` leaves the tensors that later layers and the
    sampler's coordinates read. The instances in a `Specification` are never built.

    Attributes
    ----------
    options
        The value of every layer's `keyword`.
    above
        The `Layers` that come before this one.
    keyword, choices
        A keyword of `JointModel` that only chooses among words. The first word leaves the layer
        out, and is taken for a fit that was saved before the keyword existed.
    borrows
        Whether areas borrow through it from more than their covariates, so that the model is no
        longer plain Fay-Herriot.
    """

    design: Design
    items: ItemSet
    options: Mapping[str, str]
    above: Any
    keyword: ClassVar[str] = ""
    choices: ClassVar[tuple[str, ...]] = ()
    borrows: ClassVar[bool] = False

    @staticmethod
    def read(data: Assessment, keywords: Inputs, inputs: Inputs) -> None:
        """Check its `keywords` against the data, and add its part of the design to `inputs`."""

    @staticmethod
    def restore(data: Assessment, stored: Stored, inputs: Inputs) -> None:
        """Likewise from a saved fit, which need not have this layer. It evaluates no formula."""

    def stored(self) -> Stored:
        """What `restore` needs. The options and the priors are saved without it."""
        return Stored({}, {})

    def applies(self) -> bool:
        """Whether the model has this layer."""
        return not self.keyword or self.options[self.keyword] != self.choices[0]

    def set_up(self) -> None:
        """If it applies, work out what it needs of the design."""

    def variables(self) -> list[Variable]:
        """All that it may add to the graph, with the condition for each."""
        return []

    def build(self, builder: LayerBuilder) -> None:
        """Add its parameters and effects to the graph, and their part to the `builder`'s terms."""

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        """Once all are built, add what users read: in scores, and per unit of each covariate."""

    def cautions(self) -> Iterable[str]:
        """What the design leaves to the priors."""
        return ()

    def facts(self) -> dict[str, str]:
        """In words, for reprs and the report."""
        return {}

    def new_areas(self, draw: Draw, rest: NewAreas) -> NewAreas:
        """Add this layer's part to that of the `rest`."""
        return rest

    def outside(self, draws: Draw, new: Outside, ratio: Any) -> tuple[Any, Any]:
        """What it adds to the mean and variance of γ in `new` areas: draws by areas, in scores.

        `ratio` is what each one's time multiplies its site's effects by.
        """
        return 0.0, 0.0

    # What follows from the table of variables.

    @cached_property
    def table(self) -> list[Variable]:
        """The `variables` that this model has."""
        return [variable for variable in self.variables() if variable.when]

    def priors(self) -> dict[str, Default]:
        return {v.name: Default(v.prior, v.support, v.elements) for v in self.table if v.prior}

    def coefficients(self) -> dict[str, str]:
        return {v.name: v.meaning for v in self.table if v.role == "coefficient"}

    def sds(self) -> dict[str, str]:
        return {v.name: v.meaning for v in self.table if v.role == "sd"}

    def inner_names(self) -> set[str]:
        return {v.name for v in self.table if v.role == "inner"}

    def state_names(self) -> list[str]:
        return [v.name for v in self.table if v.state]


def reader(name: str) -> "staticmethod[[Draw], np.ndarray]":
    """A method of a layer that gives other code the variable of this name, from any draws."""
    return staticmethod(itemgetter(name))


def require_several_areas(data: Assessment, keyword: str) -> None:
    if data.n_sites == 1:
        raise IrtsaeError(
            f"{keyword} can only be used with several areas. Name their column with area=."
        )


def quadratic(matrix: Tensor, vector: Tensor) -> Tensor:
    """vᵀ M v, in operations that the tape has."""
    return ((matrix @ vector) * vector).sum()
