from irtsae.data.merging import item_columns as item_columns  # noqa: F401  # MOVED
from irtsae.data.merging import new_responses as new_responses  # noqa: F401  # MOVED
