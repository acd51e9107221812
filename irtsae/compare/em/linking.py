from irtsae.compare.em import calibrate  # noqa: F401  # MOVED
