from irtsae.data.responses.strings import item_parameters  # noqa: F401  # MOVED
