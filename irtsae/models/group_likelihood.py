from irtsae.models.design.design import LEAST_RELIABILITY  # noqa: F401  # MOVED
from irtsae.models.design.design import score_and_information  # noqa: F401  # MOVED
