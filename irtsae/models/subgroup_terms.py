from irtsae.models.design.subgroup_terms import Subgrouping  # noqa: F401  # MOVED
