"""The population at each posterior draw, as cells with a mean and a distribution of scores.

`cells` says which students each cell holds, and `abilities` reads the model's parameters for the
composite or for every subscale. `posterior` draws the cells' figures from those and the rest.
"""
