"""Formulas, the checked matrices of covariates that they give, and imputed area covariates."""

from irtsae.data.covariates.design import check_rank as check_rank  # noqa: F401  # MOVED
from irtsae.data.covariates.design import design_matrix as design_matrix  # noqa: F401  # MOVED
from irtsae.data.covariates.formulas import formula_columns as formula_columns  # noqa: F401  # MOVED
