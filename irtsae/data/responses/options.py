from irtsae.data.responses.presets import UNSET  # noqa: F401  # MOVED
from irtsae.data.responses.presets import Unset  # noqa: F401  # MOVED
