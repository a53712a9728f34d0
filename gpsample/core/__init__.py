"""Errors, checks of arguments, limits on size, and safe files."""
