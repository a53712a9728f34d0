"""Strategies that find the trade-off between several objectives."""
