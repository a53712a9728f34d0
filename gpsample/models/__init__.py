"""Surrogates: Kriging, and the models of other libraries."""
