"""Which areas are neighbours.

`neighbours` reads them in any of the forms that users have, with `boundaries` for polygons. The
result is a `graph.NeighbourGraph`, which gives the spatial models their covariances.
"""
