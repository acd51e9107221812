"""Priors as plain data (`prior`), and their conversion from other libraries (`foreign`)."""

from irtsae.models.priors.prior import POSITIVE, Default, Prior, choose_priors  # noqa: F401  # MOVED
from irtsae.models.priors.prior import hyperpriors, keywords, pymc_class  # noqa: F401  # MOVED
