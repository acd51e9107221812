from irtsae.data.subgroups import subgroup_sizes as subgroup_sizes  # noqa: F401  # MOVED
