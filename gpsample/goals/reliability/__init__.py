"""Strategies for inputs that scatter."""
