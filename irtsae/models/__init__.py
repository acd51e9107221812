"""Item curves, priors, the ability integral and the PyMC graph."""
