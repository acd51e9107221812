"""Assessments that were repeated: the order and spacing of `times`, and the `panel` of areas."""
