from irtsae.data.covariates.imputation import AreaCovariates as AreaCovariates  # noqa: F401  # MOVED
from irtsae.data.covariates.imputation import area_covariates as area_covariates  # noqa: F401  # MOVED
