from irtsae.checks.items import item_fit, item_proportions  # noqa: F401  # MOVED
