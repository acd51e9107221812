"""The items of a test: their curves, their parameters, and their side of the model.

`item_table.item_set` settles an `ItemSet` from the user's keywords. A table of published values
reaches it through `table_layout`, which finds its rows and columns, and `table_forms`, which
converts other programs' parameters. `scale_checks` then asks whether the scale is tied down.
`curves` has the item response functions, and `variables` the priors and the variables of the graph.
"""
