"""Strategies that learn the whole function, or only fill the space."""
