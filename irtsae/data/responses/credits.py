from irtsae.data.responses.schemes import UNCLEAR  # noqa: F401  # MOVED
from irtsae.data.responses.schemes import from_labels  # noqa: F401  # MOVED
