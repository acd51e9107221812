"""Point estimates of the items by EM, which is quick enough to try the data before sampling.

`em.py` is the algorithm, with the items' M-step in `item_step.py` and its acceleration in
`squarem.py`. `two_stage` uses it for its estimates. `JointModel` uses it to refuse data that its
posterior would get confidently wrong: see `dependent_items.py` and `subscale_correlations.py`.
"""
