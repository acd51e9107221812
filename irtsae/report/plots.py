"""Pictures of a fit. Each function draws on `ax`, or on a new figure, and returns the axes."""

from irtsae.report.area_plots import areas, errors, levels
from irtsae.report.comparison_plots import shrinkage, variances
from irtsae.report.item_plots import item_curve
from irtsae.report.maps import area_map

__all__ = ["area_map", "areas", "errors", "item_curve", "levels", "shrinkage", "variances"]
