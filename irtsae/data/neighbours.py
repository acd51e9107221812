from irtsae.data.geography.neighbours import Neighbours as Neighbours  # noqa: F401  # MOVED
from irtsae.data.geography.neighbours import read_neighbours as read_neighbours  # noqa: F401  # MOVED
from irtsae.data.geography.boundaries import touching_graph as touching_graph  # noqa: F401  # MOVED
