"""Formulas, the checked matrices of covariates that they give, and imputed area covariates."""
