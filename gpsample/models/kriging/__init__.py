"""Kriging: its settings, kernels and fitting, and the fitted model."""
