"""Samples → model → strategy → points, for many seeds in lockstep."""
