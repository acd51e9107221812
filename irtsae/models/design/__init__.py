"""From the data to the model's arrays: terms, subgroups, groups, weights and context means."""

from irtsae.models.design.design import Design, shares  # noqa: F401  # MOVED
