from irtsae.models.calibration.dependent_items import independent_items  # noqa: F401  # MOVED
