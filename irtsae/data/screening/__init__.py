"""Refusing input that would give a wrong result silently: codes, slips, totals and misspellings.

`numbers` judges columns of measurements, and `units` the labels and rows of areas, schools and
other groups. Neither changes any data. `declarations` holds the user's two answers to a refusal:
`missing`, which empties a code, and `real_values`, which vouches for it.
"""
