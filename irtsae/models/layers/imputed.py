"""Imputed covariates, integrated out: their errors add βᵀSβ to an area's variance."""

from typing import NamedTuple

from irtsae.data.imputation import Imputed
from irtsae.models.builder import Builder
from irtsae.models.design import Design
from irtsae.models.types import Tensor, Term


class Unknown(NamedTuple):
    """A variance of each site that is `lasting` over its times, and one of each area."""

    lasting: Term = 0.0
    passing: Term = 0.0

    @property
    def any(self) -> bool:
        return not all(isinstance(part, float) for part in self)

    def plus(self, other: "Unknown") -> "Unknown":
        return Unknown(self.lasting + other.lasting, self.passing + other.passing)


def unknown_variance(
    builder: Builder, design: Design, imputed: Imputed | None, lasting: bool, slopes: Tensor
) -> Unknown:
    if imputed is None:
        return Unknown()
    errors = builder.data(imputed.errors.reshape(len(imputed.errors), -1))
    by_pattern = errors @ (slopes[:, None] * slopes[None, :]).ravel()
    if lasting:
        return Unknown(lasting=by_pattern[imputed.pattern[:: design.data.n_times]])
    return Unknown(passing=by_pattern[imputed.pattern])
