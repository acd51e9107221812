"""Pictures of a fit. Each function draws on `ax`, or on a new figure, and returns the axes.

`estimates.py` has those that are one table under `irtsae.drawing`'s general plot. The others draw
the fitted `model`, its `comparison` with other estimators, and `maps`.
"""

from irtsae.report.plots.comparison import errors, shrinkage, variances
from irtsae.report.plots.estimates import areas, changes, gaps, levels, profiles, subgroups, trends
from irtsae.report.plots.maps import area_map
from irtsae.report.plots.model import item_curve, shape, spreads

__all__ = [
    "area_map",
    "areas",
    "changes",
    "errors",
    "gaps",
    "item_curve",
    "levels",
    "profiles",
    "shape",
    "shrinkage",
    "spreads",
    "subgroups",
    "trends",
    "variances",
]
