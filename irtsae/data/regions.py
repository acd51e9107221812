from irtsae.data.grouping import Regions as Regions  # noqa: F401  # MOVED
from irtsae.data.grouping import read_regions as read_regions  # noqa: F401  # MOVED
