"""Priors as plain data (`prior`), and their conversion from other libraries (`foreign`)."""

from irtsae.models.priors.prior import POSITIVE, Default, Prior, hyperpriors, keywords, pymc_class  # noqa: F401  # MOVED  # noqa: F401  # MOVED
