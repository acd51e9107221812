from irtsae.data.time.times import Times as Times  # noqa: F401  # MOVED
from irtsae.data.time.times import StatedTimes as StatedTimes  # noqa: F401  # MOVED
from irtsae.data.time.times import in_order as in_order  # noqa: F401  # MOVED
from irtsae.data.time.times import read_times as read_times  # noqa: F401  # MOVED
from irtsae.data.area_times import at_time as at_time  # noqa: F401  # MOVED
from irtsae.data.covariates.imputation import Cells as Cells  # noqa: F401  # MOVED
