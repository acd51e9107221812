"""EM with a level for each school or area, for the two-stage method.

`levels.py` estimates the levels when the items are known, and `linking.py` estimates both together.
The items' own steps are in `models.calibration`.
"""
