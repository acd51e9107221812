from irtsae.data.screening.numbers import checked_numbers as checked_numbers  # noqa: F401  # MOVED
from irtsae.data.screening.numbers import refuse_codes as refuse_codes  # noqa: F401  # MOVED
from irtsae.data.screening.numbers import refuse_coded_means as refuse_coded_means  # noqa: F401  # MOVED
from irtsae.data.screening.numbers import refuse_dominant_weights as refuse_dominant_weights  # noqa: F401  # MOVED
from irtsae.data.screening.numbers import find_codes as find_codes  # noqa: F401  # MOVED
