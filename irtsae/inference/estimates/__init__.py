"""From posterior draws to published tables.

`estimator` takes a statistic of the cells in `population/` over a `grouping`, and gives an
`estimate`. The other files are rules on that result, and tables of the parameters.
"""
