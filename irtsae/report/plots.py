"""Pictures of a fit. Each function draws on `ax`, or on a new figure, and returns the axes."""

from irtsae.report.area_plots import areas, errors, levels
from irtsae.report.comparison_plots import shrinkage, variances
from irtsae.report.item_plots import item_curve
from irtsae.report.maps import area_map
from irtsae.report.spread_plots import shape, spreads
from irtsae.report.subgroup_plots import gaps, subgroups
from irtsae.report.subscale_plots import profiles
from irtsae.report.time_plots import changes, trends

__all__ = [
    "area_map", "areas", "changes", "errors", "gaps", "item_curve", "levels", "profiles", "shape",
    "shrinkage", "spreads", "subgroups", "trends", "variances",
]  # fmt: skip
