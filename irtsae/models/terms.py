from irtsae.models.design.terms import time_indicators  # noqa: F401  # MOVED
