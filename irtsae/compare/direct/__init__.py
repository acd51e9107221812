"""Direct estimates: each area's mean from its own students, with a design-based variance.

`direct.py` is the public function. It reads the students (`sample.py`) and how they were drawn
(`design.py`), and returns the tables of `result.py` and `subgroups.py`.

The mathematics works on arrays and checks nothing: `survey.py` has the design and its variances,
`estimators.py` the estimators and Rubin's rules, and `smoothing.py` the variances that small areas
borrow from each other. The simulation study and the comparison with a posterior call these too.
"""
