"""The frequentist route from plausible values in scores, as users hold them."""

from irtsae.compare.area_route import area_route
from irtsae.compare.moments import of_values


def route_from(spec, scores, variance="pooled", method="reml"):
    """`scores` is students by values, conditioned on the areas."""
    theta = (scores.T - spec.scale[0]) / spec.scale[1]
    return area_route(spec, of_values(spec, theta, [variance])[variance], "areas", method)
