from irtsae.compare.fay_herriot.result import LEVEL  # noqa: F401  # MOVED
