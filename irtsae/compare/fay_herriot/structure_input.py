from irtsae.compare.fay_herriot.areas import absorbs  # noqa: F401  # MOVED
