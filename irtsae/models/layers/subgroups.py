"""Subgroups: an area's gaps are the overall ones, which are student terms, plus random effects.

A student of subgroup k in area d gets e_dk − Σ p_dk e_dk, where p_dk is the subgroup's share of the
area. So the subgroups average to the area's mean. Each variable that divides the students has its
own τ, and with K subgroups e_dk ~ Normal(0, τ² / (K p_dk)).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtsae.models.builder import Builder, Scales
from irtsae.models.layers.layer import Layer, Stored, Variables
from irtsae.models.prior_values import Elements
from irtsae.models.priors import POSITIVE, Default, Prior
from irtsae.models.subgroup_terms import Subgrouping
from irtsae.models.types import Draw, Numeric, Tensor

_FEW_AREAS = 4


@dataclass(frozen=True)
class SubgroupVariables(Variables):
    """`effects` is sampled areas by subgroups, and `deviations` is that less Σ p e, flattened.

    A student's deviation is `group_offset`, their group's weighted mean of it, plus `within`.
    """

    layer: "Subgroups"
    sd: Tensor
    effects: Tensor
    deviations: Tensor
    group_offset: Tensor
    within: Tensor

    def report_sds(self, builder: Builder, scales: Scales) -> None:
        builder.report("sigma_subgroup", scales.points_per_unit * self.sd, "subgroup_variable")
        in_scores = (scales.points_per_unit * self.deviations).reshape(self.layer.shape)
        builder.report("subgroup_deviation", in_scores, ("sampled_area", "subgroup"))


@dataclass(frozen=True)
class Subgroups(Layer):
    """The subgroups of all variables stand side by side. A *cell* is one of them in one area."""

    @property
    def parts(self) -> tuple[Subgrouping, ...]:
        return self.design.subgroups

    @property
    def varies(self) -> bool:
        """Whether gaps differ between areas. One area's are the overall ones."""
        return len(self.design.sampled_areas) > 1

    @cached_property
    def variable_of(self) -> np.ndarray:
        """Each subgroup's position among the variables."""
        return np.repeat(np.arange(len(self.parts)), [len(part.labels) for part in self.parts])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.design.sampled_areas), len(self.variable_of)

    @cached_property
    def cells(self) -> np.ndarray:
        """Variables by students: each student's cell."""
        firsts = np.searchsorted(self.variable_of, range(len(self.parts)))
        columns = np.array([part.index for part in self.parts]) + firsts[:, None]
        return self.design.sampled_area_index * self.shape[1] + columns

    @cached_property
    def blocks(self) -> np.ndarray:
        """A number for each cell, shared by those of one area and variable."""
        return (np.arange(self.shape[0])[:, None] * len(self.parts) + self.variable_of).ravel()

    @cached_property
    def effect_scales(self) -> np.ndarray:
        """Sampled areas by subgroups: each effect's SD over τ."""
        scales = [part.effect_scales(self.design.data) for part in self.parts]
        return np.hstack(scales)[self.design.sampled_areas]

    def priors(self) -> dict[str, Default]:
        variables = Elements("subgroup_variable", [part.variable for part in self.parts])
        sd = Default(Prior("Gamma", alpha=2, beta=2), POSITIVE, variables)
        return {"subgroup_sd": sd} if self.varies else {}

    def build(self, builder: Builder) -> SubgroupVariables | None:
        import pytensor.tensor as pt

        if not self.varies:
            return None
        design, variables = self.design, [part.variable for part in self.parts]
        sd = builder.parameter(
            "subgroup_sd", dims=builder.dimension("subgroup_variable", variables)
        )
        names = [name for part in self.parts for name in part.names]
        dims = builder.sampled_areas(design), builder.dimension("subgroup", names)
        sds = sd[self.variable_of] * builder.data(self.effect_scales)
        effects = builder.effects("subgroup_effect", 0.0, sds, dims)
        shares = np.hstack([part.shares(design.data) for part in self.parts])[design.sampled_areas]
        flat, n_blocks = effects.reshape((shares.size,)), self.blocks[-1] + 1
        deviations = flat - pt.zeros(n_blocks)[self.blocks].inc(shares.ravel() * flat)[self.blocks]
        # Each group's mean, from the few pairs of a group and a cell that have students.
        pairs, index = np.unique(design.group_index * shares.size + self.cells, return_inverse=True)
        weights = np.bincount(index.ravel(), np.tile(design.student_shares, len(self.parts)))
        group, cell = np.divmod(pairs, shares.size)
        offset = pt.zeros(design.n_groups)[group].inc(weights * deviations[cell])
        within = self._by_student(deviations) - offset[design.group_index]
        return SubgroupVariables(self, sd, effects, deviations, offset, within)

    def sds(self) -> dict[str, str]:
        return {"sigma_subgroup": "SD of an area's effects on its subgroups"} if self.varies else {}

    def inner_names(self) -> set[str]:
        return {"subgroup_sd", "subgroup_effect"} if self.varies else set()

    def state_names(self) -> list[str]:
        return ["subgroup_deviation"] if self.varies else []

    def cautions(self) -> list[str]:
        found = []
        for part in self.parts:
            sizes = part.totals(self.design.data)[:, : part.n_named]
            if self.varies and (mixed := int(((sizes > 0).sum(axis=1) > 1).sum())) < _FEW_AREAS:
                found.append(
                    f"Only {mixed} area(s) have students of several subgroups by "
                    f"{part.variable!r}, so how much its gaps vary rests mostly on the prior."
                )
        return found

    def student_deviations(self, draw: Draw) -> np.ndarray:
        """In scores: what the effects add to each student's mean, beyond their group's."""
        if not self.varies:
            return np.zeros(self.design.data.n_students)
        own, group = self._by_student(draw["subgroup_deviation"].ravel()), self.design.group_index
        return own - np.bincount(group, self.design.student_shares * own)[group]

    def deviations(self, draw: Draw, variable: int) -> np.ndarray:
        """In scores, for one variable: sampled areas by subgroups, at one draw or at many."""
        own = self.variable_of == variable
        if not self.varies:
            return np.zeros((1, own.sum()))
        return draw["subgroup_deviation"][..., own]

    def sd(self, draw: Draw, variable: int) -> np.ndarray:
        """τ in scores, likewise."""
        return draw["sigma_subgroup"][..., variable] if self.varies else np.zeros(())

    def stored(self) -> Stored:
        facts = [[part.variable, part.labels, part.terms] for part in self.parts]
        index = np.array([part.index for part in self.parts], dtype=np.int8)
        shares = np.hstack([part.known_shares for part in self.parts])
        arrays = {
            "subgroup_index": (("subgroup_variable", "student"), index),
            "subgroup_shares": (("area", "subgroup"), shares),
        }
        return Stored({"subgroups": facts}, dict(arrays))

    @staticmethod
    def stored_terms(stored: Stored) -> tuple[Subgrouping, ...]:
        """The subgroups that `stored` was made from."""
        found, first = [], 0
        for k, (variable, labels, terms) in enumerate(stored.facts.get("subgroups", [])):
            index = stored.arrays["subgroup_index"][1][k].astype(np.int64)
            shares = stored.arrays["subgroup_shares"][1][:, first : (first := first + len(labels))]
            found.append(Subgrouping(variable, labels, index, shares, terms))
        return tuple(found)

    def _by_student(self, by_cell: Numeric) -> Numeric:
        return sum((by_cell[cells] for cells in self.cells[1:]), by_cell[self.cells[0]])
