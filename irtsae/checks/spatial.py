from irtsae.checks.areas import moran_check  # noqa: F401  # MOVED
