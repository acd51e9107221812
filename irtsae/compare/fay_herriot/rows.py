from irtsae.compare.fay_herriot.structure import Rows  # noqa: F401  # MOVED
