"""Sampling, diagnostics, reductions of the draws, saving and loading."""
