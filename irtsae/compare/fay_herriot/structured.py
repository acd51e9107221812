from irtsae.compare.fay_herriot.mixed_eblup import MixedFit as StructuredFit  # noqa: F401  # MOVED
