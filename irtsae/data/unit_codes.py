from irtsae.data.screening.units import refuse_twins as refuse_twins  # noqa: F401  # MOVED
from irtsae.data.screening.units import refuse_unit_codes as refuse_unit_codes  # noqa: F401  # MOVED
