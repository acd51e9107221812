"""Hamiltonian Monte Carlo, and the coordinates in which it runs."""
