"""The area-level model of Fay and Herriot (1979), which shrinks direct estimates to a regression.

An area's direct estimate is y = xᵀβ + u + e, with an area effect u of variance σ²_u and a sampling
error e of known variance ψ (`psi`). The target is the model mean xᵀβ + u.

`fay_herriot.py` is the public function. It reads a table (`areas.py`), fits one of two models, and
returns the tables of `result.py`:

- the plain model, whose areas are independent, by `eblup.py`;
- the mixed model, with regions, neighbours, times or imputed covariates: `structure.py` has its
  covariance, `mixed_model.py` its likelihood and the search for its variances, and
  `mixed_eblup.py` its predictions.

Both give `AreaEstimates`, which `finite_population.py` and `shares.py` restate for other targets.
"""
