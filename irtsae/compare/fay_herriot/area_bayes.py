from irtsae.compare.fay_herriot.bayes import MINIMUM_DF, area_posterior  # noqa: F401  # MOVED
