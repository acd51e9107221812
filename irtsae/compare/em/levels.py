from irtsae.compare.em import LevelFit, fit_levels  # noqa: F401  # MOVED
