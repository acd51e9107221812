from irtsae.data.responses.layouts import item_parameters  # noqa: F401  # MOVED
