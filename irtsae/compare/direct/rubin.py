from irtsae.compare.direct.estimators import combine  # noqa: F401  # MOVED
