from irtsae.data.screening.units import check_labels as check_labels  # noqa: F401  # MOVED
from irtsae.data.screening.units import check_rows as check_rows  # noqa: F401  # MOVED
