"""Kriging: its settings, the fitted model, and its file. The four folders hold the parts."""
