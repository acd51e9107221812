from irtsae.data.geography.graph import NeighbourGraph as NeighbourGraph  # noqa: F401  # MOVED
from irtsae.data.geography.graph import Field as Field  # noqa: F401  # MOVED
