"""Batched Kriging, criteria and their ascent, on tensors in the unit cube."""
