from irtsae.data.covariates.design import coded_like as coded_like  # noqa: F401  # MOVED
from irtsae.data.covariates.design import require_levels as require_levels  # noqa: F401  # MOVED
