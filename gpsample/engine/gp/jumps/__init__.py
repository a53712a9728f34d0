"""Outputs that jump: finding the two branches among the samples, and the model of both."""
