from irtsae.models.calibration.item_step import log_density  # noqa: F401  # MOVED
from irtsae.models.calibration.item_step import pooling  # noqa: F401  # MOVED
