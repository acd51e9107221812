from irtsae.checks.areas import spatial_autocorrelation as moran_check  # noqa: F401  # MOVED
