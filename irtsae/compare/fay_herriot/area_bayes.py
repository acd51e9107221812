from irtsae.compare.fay_herriot.eblup import LEAST_DF, area_posterior  # noqa: F401  # MOVED

MINIMUM_DF = LEAST_DF["bayes"]  # MOVED
