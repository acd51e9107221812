from irtsae.models.calibration.subscale_correlations import require_general_ability  # noqa: F401  # MOVED
