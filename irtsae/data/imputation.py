from irtsae.data.covariates.imputation import Imputed as Imputed  # noqa: F401  # MOVED
from irtsae.data.covariates.imputation import impute_over_time as impute_over_time  # noqa: F401  # MOVED
