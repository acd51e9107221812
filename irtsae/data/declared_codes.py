from irtsae.data.screening.declarations import Declared as Declared  # noqa: F401  # MOVED
from irtsae.data.screening.declarations import empty_codes as empty_codes  # noqa: F401  # MOVED
from irtsae.data.screening.declarations import empty_fitted_codes as empty_fitted_codes  # noqa: F401  # MOVED
