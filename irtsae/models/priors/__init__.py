"""Priors as plain data (`prior`), and their conversion from other libraries (`foreign`)."""
