"""Strategies that look for the best input."""
