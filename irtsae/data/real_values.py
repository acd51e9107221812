from irtsae.data.screening.declarations import Listed as Listed  # noqa: F401  # MOVED
from irtsae.data.screening.declarations import RealValues as RealValues  # noqa: F401  # MOVED
from irtsae.data.screening.declarations import NONE_LISTED as NONE_LISTED  # noqa: F401  # MOVED
from irtsae.data.screening.declarations import how_to_vouch as way_on  # noqa: F401  # MOVED
