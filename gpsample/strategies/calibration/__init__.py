"""Matching measurements."""
