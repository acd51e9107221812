from irtsae.models.priors.prior import Elements, Values  # noqa: F401  # MOVED
