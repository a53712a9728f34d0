"""Kriging: its settings, its fitting, and the fitted model."""
