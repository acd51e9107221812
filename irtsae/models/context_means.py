from irtsae.models.design.context_means import context_means  # noqa: F401  # MOVED
