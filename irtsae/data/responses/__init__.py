"""From the user's files to a checked matrix of scores, students by items.

Start at `reading.py`, which runs the steps in order:

1. `presets.py` gathers the keywords, and fills in those that the user left to a preset from what
   `agencies.py` knows of TIMSS and PISA.
2. `layouts.py` takes a table apart into each item's response codes.
3. `schemes.py` says what the codes mean, and `scoring.py` turns them into scores.
4. `outsiders.py` finds the columns that are no items, and `checks.py` judges the scores.

`dependence.py`, which finds items that share more than ability, serves the model and its checks.
"""
