"""Strategies that map a region, or the feasible set."""
