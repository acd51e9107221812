from irtsae.compare.fay_herriot.eblup import CHOICES  # noqa: F401  # MOVED
