"""Subgroups: an area's gaps are the overall ones, which are student terms, plus random effects.

A student of subgroup k in area d gets e_dk − Σ p_dk e_dk, where p_dk is the subgroup's share of the
area. So the subgroups average to the area's mean. Each variable that divides the students has its
own τ, and with K subgroups e_dk ~ Normal(0, τ² / (K p_dk)).
"""

from collections.abc import Iterable

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.models.design.subgroup_terms import Subgrouping, with_subgroups
from irtsae.models.layers.layer import (
    EFFECT_SD,
    Inputs,
    Layer,
    LayerBuilder,
    Scales,
    Stored,
    Variable,
)
from irtsae.models.priors.prior import POSITIVE, Elements
from irtsae.models.types import Draw, Numeric

_FEW_AREAS = 4


class Subgroups(Layer):
    """The subgroups of all variables stand side by side. A *cell* is one of them in one area."""

    @staticmethod
    def read(data: Assessment, keywords: Inputs, inputs: Inputs) -> None:
        inputs["student_terms"], inputs["subgroups"] = with_subgroups(
            data,
            inputs["student_terms"],
            keywords["subgroups"],
            keywords["subgroup_sizes"],
            keywords["population_means"],
        )

    @staticmethod
    def restore(data: Assessment, stored: Stored, inputs: Inputs) -> None:
        parts, first = [], 0
        for k, (variable, labels, terms) in enumerate(stored.facts.get("subgroups", [])):
            index = stored.array("subgroup_index")[k].astype(np.int64)
            shares = stored.array("subgroup_shares")[:, first : first + len(labels)]
            parts.append(Subgrouping(variable, labels, index, shares, terms))
            first += len(labels)
        inputs["subgroups"] = tuple(parts)

    def stored(self) -> Stored:
        index = np.array([part.index for part in self.parts], dtype=np.int8)
        shares = np.hstack([part.known_shares for part in self.parts])
        return Stored(
            {"subgroups": [[part.variable, part.labels, part.terms] for part in self.parts]},
            {
                "subgroup_index": (("subgroup_variable", "student"), index),
                "subgroup_shares": (("area", "subgroup"), shares),
            },
        )

    def applies(self) -> bool:
        return bool(self.design.subgroups)

    def set_up(self) -> None:
        """Lay the cells out as sampled areas by subgroups, which is their `shape`.

        varies
            Whether gaps differ between areas. One area's are the overall ones.
        variable_of
            Each subgroup's position among the variables.
        cells
            Variables by students: each student's cell.
        blocks
            A number for each cell, shared by those of one area and variable.
        effect_scales
            Each cell's effect's SD over τ.
        """
        design, sampled = self.design, self.design.sampled_areas
        self.parts, self.varies = design.subgroups, len(sampled) > 1
        self.variable_of = np.repeat(
            np.arange(len(self.parts)), [len(p.labels) for p in self.parts]
        )
        self.shape = len(sampled), len(self.variable_of)
        firsts = np.searchsorted(self.variable_of, range(len(self.parts)))
        columns = np.array([part.index for part in self.parts]) + firsts[:, None]
        self.cells = design.sampled_area_index * self.shape[1] + columns
        self.blocks = (
            np.arange(len(sampled))[:, None] * len(self.parts) + self.variable_of
        ).ravel()
        self.effect_scales = np.hstack([p.effect_scales(design.data) for p in self.parts])[sampled]

    def variables(self) -> list[Variable]:
        each = Elements("subgroup_variable", [part.variable for part in self.parts])
        table = [
            Variable("subgroup_sd", "inner", "τ", EFFECT_SD, POSITIVE, each),
            Variable("subgroup_effect", "inner", "e_dk"),
            Variable("subgroup_deviation", "other", "e_dk − Σ p_dk e_dk in scores", state=True),
            Variable("sigma_subgroup", "sd", "SD of an area's effects on its subgroups"),
        ]
        return table if self.varies else []

    def build(self, builder: LayerBuilder) -> None:
        """A student's deviation is split into their group's weighted mean of it, and the rest."""
        import pytensor.tensor as pt

        if not self.varies:
            return
        design, names = self.design, [name for part in self.parts for name in part.names]
        self.subgroup_sd = builder.declared("subgroup_sd")
        dims = builder.sampled_areas(), builder.dimension("subgroup", names)
        sds = self.subgroup_sd[self.variable_of] * builder.data(self.effect_scales)
        self.subgroup_effect = builder.effects("subgroup_effect", 0.0, sds, dims)
        shares = np.hstack([part.shares(design.data) for part in self.parts])[design.sampled_areas]
        flat = self.subgroup_effect.reshape((shares.size,))
        means = pt.zeros(self.blocks[-1] + 1)[self.blocks].inc(shares.ravel() * flat)
        self.by_cell = flat - means[self.blocks]
        # Each group's mean, from the few pairs of a group and a cell that have students.
        pairs, index = np.unique(design.group_index * shares.size + self.cells, return_inverse=True)
        weights = np.bincount(index.ravel(), np.tile(design.student_shares, len(self.parts)))
        group, cell = np.divmod(pairs, shares.size)
        offset = pt.zeros(design.n_groups)[group].inc(weights * self.by_cell[cell])
        builder.group_offset += offset
        builder.student_effects.append(self._by_student(self.by_cell) - offset[design.group_index])

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        if self.varies:
            builder.report("sigma_subgroup", scales.points(self.subgroup_sd), "subgroup_variable")
            in_scores = scales.points(self.by_cell).reshape(self.shape)
            builder.report("subgroup_deviation", in_scores, ("sampled_area", "subgroup"))

    def cautions(self) -> Iterable[str]:
        for part in self.parts:
            sizes = part.totals(self.design.data)[:, : part.n_named]
            if self.varies and (mixed := int(((sizes > 0).sum(axis=1) > 1).sum())) < _FEW_AREAS:
                yield (
                    f"Only {mixed} area(s) have students of several subgroups by "
                    f"{part.variable!r}, so how much its gaps vary rests mostly on the prior."
                )

    def student_deviations(self, draw: Draw) -> np.ndarray:
        """In scores: what the effects add to each student's mean, beyond their group's."""
        if not self.varies:
            return np.zeros(self.design.data.n_students)
        whole, group = self._by_student(draw["subgroup_deviation"].ravel()), self.design.group_index
        return whole - np.bincount(group, self.design.student_shares * whole)[group]

    def deviations(self, draw: Draw, variable: int) -> np.ndarray:
        """In scores, for one variable: sampled areas by subgroups, at one draw or at many."""
        columns = self.variable_of == variable
        if not self.varies:
            return np.zeros((1, columns.sum()))
        return draw["subgroup_deviation"][..., columns]

    def sd(self, draw: Draw, variable: int) -> np.ndarray:
        """τ in scores, likewise."""
        return draw["sigma_subgroup"][..., variable] if self.varies else np.zeros(())

    def _by_student(self, by_cell: Numeric) -> Numeric:
        """Each student's sum over the variables."""
        return sum((by_cell[cells] for cells in self.cells[1:]), by_cell[self.cells[0]])
