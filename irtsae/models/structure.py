from irtsae.models.layers.space import site_graph  # noqa: F401  # MOVED
