from irtsae.data.geography.boundaries import Areas as Areas  # noqa: F401  # MOVED
from irtsae.data.geography.boundaries import are_boundaries as are_boundaries  # noqa: F401  # MOVED
from irtsae.data.geography.boundaries import read_boundaries as read_boundaries  # noqa: F401  # MOVED
