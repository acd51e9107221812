"""The frequentist route to the areas' means, and its comparison with the posterior.

`direct`, `fay_herriot` and `em` are the estimators, which also serve on their own. The modules here
chain them for a joint model: `moments` takes plausible values to direct estimates, and `area_route`
takes those to EBLUPs. `two_stage` starts that route from EM and `comparison` from a posterior,
whose variance `decomposition` splits like the EBLUP's. `study` scores them all by simulation.
"""
